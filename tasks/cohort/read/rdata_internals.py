"""Extends rdata's parser to the kinds of object that it lacks.

An R workspace must be parsed from start to end, so a fitted model in it would otherwise make its data frames
unreadable. Such objects are only passed over. The numbers are those of R's `serialize.c`.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectInfo, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._binary import ParserBinary
from rdata.parser._parser import BYTECODE_SPECIAL_SET, Parser, parse_r_object_info
from rdata.parser._xdr import ParserXDR

_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_LACKING = (_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND)
_TYPE_BITS, _HAS_ATTRIBUTES = 0xFF, 0x200
# In byte code, these have the layout of the types that rdata knows.
_IN_BYTE_CODE = {kind.value: kind.value for kind in BYTECODE_SPECIAL_SET} | {
    RObjectType.ATTRLIST.value: RObjectType.ATTRLANG.value
}
_NOTHING = RObjectInfo(RObjectType.NIL, object=False, attributes=False, tag=False, gp=0, reference=0)


class _Tolerant(Parser):
    _unread: int | None = None

    def parse_int(self) -> int:
        number, self._unread = self._unread, None
        return super().parse_int() if number is None else number

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        if info_int in _IN_BYTE_CODE:
            return super().parse_R_object(references, bytecode_rep_list, _IN_BYTE_CODE[info_int])
        flags = self.parse_int()
        if flags & _TYPE_BITS in _LACKING:
            return self._pass_over(flags, references)
        if flags & _TYPE_BITS == RObjectType.LIST.value:
            return self._pair_list(flags, references)
        self._unread = flags
        return super().parse_R_object(references)

    def _pair_list(self, flags: int, references: list[RObject]) -> RObject:
        """rdata recurses for each member, which a workspace of a thousand objects is too long for."""
        members = []
        while flags & _TYPE_BITS == RObjectType.LIST.value:
            info = parse_r_object_info(flags)
            attributes = self.parse_R_object(references) if info.attributes else None
            tag = self.parse_R_object(references) if info.tag else None
            members.append((info, attributes, tag, self.parse_R_object(references)))
            flags = self.parse_int()
        self._unread = flags
        rest = self.parse_R_object(references)
        for info, attributes, tag, value in reversed(members):
            rest = RObject(info, (value, rest), attributes, tag)
        return rest

    def _pass_over(self, flags: int, references: list[RObject]) -> RObject:
        kind, nothing = flags & _TYPE_BITS, RObject(_NOTHING, None, None)
        if kind == _RAW:
            self._skip_bytes(self.parse_int())
        if kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
            references.append(nothing)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return nothing

    def _skip_bytes(self, count: int) -> None:
        self.parse_string(count)


class _Portable(_Tolerant, ParserXDR):
    pass


class _Native(_Tolerant, ParserBinary):
    pass


class _Text(_Tolerant, ParserASCII):
    def _skip_bytes(self, count: int) -> None:
        for _ in range(count):
            self._readline()


def parse(content: bytes) -> RData:
    """Parse an .rds or an .RData file that is no longer compressed."""
    start = len(b"RDX3\n") if content.startswith(b"RD") else 0
    # A compact form that is unknown becomes an empty object. R 4.3 also wraps lists, data frames among them.
    compact_forms = defaultdict(lambda: lambda _: (replace(_NOTHING), None), DEFAULT_ALTREP_MAP)
    compact_forms[b"wrap_list"] = DEFAULT_ALTREP_MAP[b"wrap_real"]
    kind: Any = {b"X": _Portable, b"B": _Native, b"A": _Text}[content[start : start + 1]]
    parser = kind(memoryview(content)[start + 2 :], expand_altrep=True, altrep_constructor_dict=compact_forms)
    parsed: RData = parser.parse_all()
    parser.check_complete()
    return parsed
