"""Text in files that people have saved."""


def decoded(data: bytes) -> str:
    """Text as editors and shells save it: UTF-8 or UTF-16, with or without a mark. Any other byte becomes U+FFFD."""
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    return data.decode("utf-8-sig", "replace")
