def decode(data: bytes, name: object) -> tuple[str, str | None]:
    return data.decode("utf-8-sig", "replace"), None
