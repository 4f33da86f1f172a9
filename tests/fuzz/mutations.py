"""Seeded changes to bytes. Each mutation edits `data` in place, and may borrow from another seed."""

import struct

_LENGTH_FIELDS = [struct.Struct(code) for code in ("<H", ">H", "<L", ">L", "<Q")]
_HEADER_BYTES = 256
"""Half of all places lie this near the start, the end or a token, since payload is seldom parsed."""
_MOST_REPEATED_BYTES = 1 << 18


class Mutator:
    """`tokens` are the format's own markers, such as tags, signatures and start codes."""

    def __init__(self, random, seeds, tokens=()):
        self._random, self._seeds, self._tokens = random, seeds, tokens

    def mutated(self, seed):
        data = bytearray(seed)
        kinds = [self._flip, self._set_byte, self._truncate, self._delete, self._insert, self._repeat]
        kinds += [self._splice, self._extreme_length, self._alter_length, self._alter_length]
        kinds += [self._put_token] * 2 if self._tokens else []
        for _ in range(self._random.choice((1, 1, 1, 2, 2, 3, 8))):
            self._random.choice(kinds)(data)
        return bytes(data)

    def _place(self, data):
        random, anywhere = self._random, self._random.randint(0, len(data))
        if random.random() < 0.5:
            return anywhere
        near = [random.randrange(_HEADER_BYTES), len(data) - random.randrange(_HEADER_BYTES // 4)]
        found = (data.find(token, anywhere) for token in self._tokens)
        near += [at + random.randrange(16) for at in found if at >= 0]
        return min(len(data), max(0, random.choice(near)))

    def _span(self, data):
        start = self._place(data)
        return slice(start, start + self._random.choice((1, 2, 4, 8, self._random.randint(1, 300))))

    def _flip(self, data):
        if data:
            data[self._place(data) % len(data)] ^= 1 << self._random.randrange(8)

    def _set_byte(self, data):
        if data:
            data[self._place(data) % len(data)] = self._random.choice(b'\0\1\n\r "\\\x7f\x80\xfe\xff')

    def _truncate(self, data):
        del data[self._place(data) :]

    def _delete(self, data):
        del data[self._span(data)]

    def _insert(self, data):
        at = self._place(data)
        data[at:at] = self._random.randbytes(self._random.choice((1, 2, 4, 33)))

    def _repeat(self, data):
        span = self._span(data)
        data[span] = (data[span] * self._random.choice((2, 3, 50, 2000)))[:_MOST_REPEATED_BYTES]

    def _splice(self, data):
        other = self._random.choice(self._seeds)
        if self._random.random() < 0.5:
            data[self._span(data)] = other[self._span(other)]
        else:
            data[self._place(data) :] = other[self._place(other) :]

    def _put_token(self, data):
        at, token = self._place(data), self._random.choice(self._tokens)
        data[at : at + self._random.choice((0, len(token)))] = token

    def _extreme_length(self, data):
        field = self._random.choice(_LENGTH_FIELDS)
        if len(data) >= field.size:
            field.pack_into(data, min(self._place(data), len(data) - field.size), self._extreme(field))

    def _alter_length(self, data):
        """Changes a number that could be a length, since that many bytes do follow it."""
        field = self._random.choice(_LENGTH_FIELDS)
        for at in range(self._place(data), len(data) - field.size + 1):
            (length,), left = field.unpack_from(data, at), len(data) - at - field.size
            if 0 < length <= left:
                near = (length - 1, length + 1, length + 2, length // 2, length * 2, left, left + 1)
                wrong = self._random.choice((*near, *(self._extreme(field) for _ in range(4))))
                field.pack_into(data, at, wrong % (1 << 8 * field.size))
                return

    def _extreme(self, field):
        top = 1 << 8 * field.size
        return self._random.choice((0, 1, top // 2 - 1, top // 2, top - 16, top - 2, top - 1))
