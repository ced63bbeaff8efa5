"""Where the shipped examples and register maps are."""

from pathlib import Path

_ROOT = Path(__file__).resolve().parents[1]
# The wheel carries `config/` under a name that no other distribution claims.
CONFIG = _ROOT / "dergate_config" if (_ROOT / "dergate_config").is_dir() else _ROOT / "config"
EXAMPLES = CONFIG / "examples"
MAPS = CONFIG / "maps"
