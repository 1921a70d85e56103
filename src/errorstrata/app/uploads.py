"""The files that the page has sent, held in memory."""

import secrets

from starlette.exceptions import HTTPException
from starlette.requests import Request


class Uploads:
    """Files by a random key. Past `most_bytes` in all, those that were used longest ago are forgotten."""

    def __init__(self, most_bytes: int) -> None:
        self.most_bytes = most_bytes
        self._files: dict[str, bytes] = {}

    def add(self, content: bytes) -> str:
        key = secrets.token_urlsafe(12)
        self._files[key] = content
        while sum(map(len, self._files.values())) > self.most_bytes:
            del self._files[next(iter(self._files))]
        return key

    def get(self, key: str) -> bytes:
        if key not in self._files:
            raise HTTPException(410, "The file is no longer in memory. Choose it again; your choices are kept.")
        self._files[key] = self._files.pop(key)
        return self._files[key]


async def body_of(request: Request, most_bytes: int) -> bytes:
    """A request's body. One that is too large is refused as soon as that is known."""
    too_large = HTTPException(413, f"This is larger than the limit of {most_bytes:,} bytes.", {"Connection": "close"})
    if int(request.headers.get("content-length", 0)) > most_bytes:
        raise too_large
    content = bytearray()
    async for chunk in request.stream():
        content += chunk
        if len(content) > most_bytes:
            raise too_large
    return bytes(content)
