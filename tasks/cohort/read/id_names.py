"""Which columns may identify a subject, to judge by their names."""

import re
from collections.abc import Collection, Sequence

from .columns import normalised

_SUBJECT_ID = re.compile(
    r"(u?subj(ect)?|pat(ient)?|participant|person|plco|pt|p|record|i)?id|(participant|f|n)?eid"
    r"|subject|patient|participant|seqn|mrn|nhs(no|number)|lopnr|(bcr)?patientbarcode"
)
_ANY_ID = re.compile(r".*(id|no|nr|num|number|key|name)|n|obs|row|index|")
_POSSIBLE_ID = re.compile(
    r".*(?<!o)(?<!ac)(?<!lip)(?<!flu)(?<!cov)(?<!val)(?<!pa)id"
    r"|.*(no|nr|num|number|key|barcode|identifier|mrn|ssn|cpr)|.*pseudo.*|(id|eid|lopnr).*"
)
_NOT_OF_A_SUBJECT = re.compile(
    r"site|cent(er|re)|practice|provider|cluster|family|^fid|household|visit|batch"
)
_MOST_POSSIBLE_IDS = 3


def _squeezed(name: str) -> str:
    return re.sub(r"[ _.#-]", "", normalised(name))


def names_an_id(name: str) -> bool:
    """Whether a column might identify its rows."""
    return any(pattern.fullmatch(_squeezed(name)) for pattern in (_SUBJECT_ID, _ANY_ID))


def subject_ids(header: Sequence[str]) -> list[str]:
    """Return the columns whose names leave no doubt that they identify a subject."""
    squeezed = list(map(_squeezed, header))
    # In PLINK's files, an IID need be unique only within a family.
    doubtful = "iid" if "fid" in squeezed else None
    return [
        name
        for name, letters in zip(header, squeezed, strict=True)
        if _SUBJECT_ID.fullmatch(letters) and letters != doubtful
    ]


def possible_ids(header: Sequence[str], usable: set[str], measurements: Collection[str]) -> list[str]:
    """Return a few `usable` columns that may identify a subject. The first column may have any name."""
    return [
        name
        for position, name in enumerate(header)
        if name in usable
        and (_POSSIBLE_ID.fullmatch(_squeezed(name)) or (position == 0 and name not in measurements))
        and not _NOT_OF_A_SUBJECT.search(_squeezed(name))
    ][:_MOST_POSSIBLE_IDS]
