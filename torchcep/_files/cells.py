"""Users' text in the tables that we write."""

_ESCAPES = str.maketrans({"\t": r"\t", "\n": r"\n", "\r": r"\r"})


def as_cell(text: str) -> str:
    """One cell on one line. An apostrophe keeps a spreadsheet from running it as a formula."""
    return "'" * text.lstrip(' "').startswith(("=", "+", "-", "@")) + text.translate(_ESCAPES)
