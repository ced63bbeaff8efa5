"""Users' text on its way in and out: encodings, times and safe writing."""
