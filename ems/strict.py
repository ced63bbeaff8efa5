"""The rules for every table that users write: no unknown key, no coercion, and no NaN."""

from pydantic import ConfigDict

# A validator is built at its first use, as a lone controller needs few of them.
STRICT = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)
