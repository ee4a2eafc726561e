"""The messages of ROS 1 bags, ROS 2 bags and MCAP files, through rosbags and mcap."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from koopnet.data.logs.formats.archives import ZSTD, decompressed
from koopnet.data.logs.formats.libraries import require
from koopnet.data.logs.limits import LIMITS
from koopnet.errors import DataError

MAGIC = (b"#ROSBAG", b"\x89MCAP", b"SQLite format 3")
_LONGEST_ARRAY = 10_000  # of messages, which rosbags unrolls into code


class Stream(NamedTuple):
    """A topic, the type of its messages with its definition if the file has one, and their encoding."""

    topic: str
    kind: str
    definition: str
    encoding: str


Message = tuple[Stream, int, bytes]
"""With the time at which it was recorded, in nanoseconds."""


def messages(path: Path, head: bytes, topic: str | None) -> Iterator[Message]:
    """The messages of a topic, or for None at least the first message of every topic."""
    require("rosbags", "ros", path, "a ROS bag")
    return _mcap_messages(path, topic) if head.startswith(MAGIC[1]) else _bag_messages(path, head, topic)


def _bag_messages(path: Path, head: bytes, topic: str | None) -> Iterator[Message]:
    from rosbags import rosbag1, rosbag2

    is_ros1 = head.startswith(MAGIC[0])
    if not is_ros1 and path.suffix != ".db3":
        raise DataError(
            f"{path} is a database. Export its tables as CSV; or, if it is a ROS bag, end it in .db3."
        )
    reader: Any = rosbag1.Reader(path) if is_ros1 else rosbag2.Reader(path)
    with reader:
        if is_ros1:
            reader.chunks = {
                at: c._replace(decompressor=partial(_unpacked, path)) for at, c in reader.chunks.items()
            }
        streams = {
            each.id: Stream(each.topic, each.msgtype, each.msgdef.data, "ros1" if is_ros1 else "cdr")
            for each in reader.connections
        }
        chosen = [[each] for each in reader.connections]
        if topic is not None:
            chosen = [[each for each in reader.connections if each.topic == topic]]
        for connections in chosen:
            for connection, time, data in reader.messages(connections):
                yield streams[connection.id], time, data
                if topic is None:
                    break


def _unpacked(path: Path, data: bytes) -> bytes:
    """A chunk or a message, which its first bytes show to be compressed or not."""
    marks = {rb"BZh\d1AY": "bz2", rb"\x04\x22\x4d\x18": "lz4", re.escape(ZSTD): "zstd"}
    return next(
        (decompressed(path, name, data) for mark, name in marks.items() if re.match(mark, data)), data
    )


def is_cut_short(path: Path) -> bool:
    """Whether an MCAP file lacks the mark at its end."""
    with path.open("rb") as file:
        start = file.read(8)
        file.seek(-len(start), 2)
        return start.startswith(MAGIC[1]) and file.read() != start


def _mcap_messages(path: Path, topic: str | None) -> Iterator[Message]:
    """Read from the start rather than by the index, which a recorder that was killed never wrote."""
    library, records = (
        require(f"mcap.{name}", "ros", path, "an MCAP file") for name in ("stream_reader", "records")
    )
    schemas, streams = {0: ("", "")}, dict[int, Stream]()
    # The last record of a file that is cut short fails in one way or another.
    with path.open("rb") as file, suppress(*[Exception] * is_cut_short(path)):
        limit = min(LIMITS["bytes"], path.stat().st_size)
        for outer in library.StreamReader(file, emit_chunks=True, record_size_limit=limit).records:
            inner = [outer]
            if isinstance(outer, records.Chunk):
                data = decompressed(path, outer.compression, outer.data) if outer.compression else outer.data
                inner = library.breakup_chunk(replace(outer, compression="", data=data), validate_crc=True)
            for record in inner:
                if isinstance(record, records.Message):
                    if topic in (None, streams[record.channel_id].topic):
                        yield streams[record.channel_id], record.log_time, record.data
                elif isinstance(record, records.Schema):
                    schemas[record.id] = record.name, record.data.decode(errors="replace")
                elif isinstance(record, records.Channel):
                    streams[record.id] = Stream(
                        record.topic, *schemas[record.schema_id], record.message_encoding
                    )
                elif isinstance(record, records.DataEnd):
                    return


def decoder(path: Path, stream: Stream) -> Callable[[bytes], Any]:
    """A function from a message's bytes to an object with its fields."""
    from rosbags import typesys

    if stream.encoding == "json":
        return partial(json.loads, object_hook=lambda fields: SimpleNamespace(**fields))
    if stream.encoding not in ("ros1", "cdr"):
        raise ValueError(f"its encoding is {stream.encoding}")
    kind = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", stream.kind)
    # Older ROS 2 bags hold no definitions, and the standard messages have not changed since.
    store = typesys.get_typestore(typesys.Stores.EMPTY if stream.definition else typesys.Stores.LATEST)
    if stream.definition:
        files = re.split(r"={80}\nIDL: .*\n", stream.definition)
        found = [typesys.get_types_from_idl(text) for text in files[1:]]
        for types in found or [typesys.get_types_from_msg(stream.definition, kind)]:
            store.register({name: ([], _checked(name, fields)) for name, (_, fields) in types.items()})
    if stream.encoding == "ros1":
        return lambda data: store.deserialize_ros1(data, kind)
    return lambda data: store.deserialize_cdr(_unpacked(path, data) if data[:4] == ZSTD else data, kind)


def _checked(name: str, fields: Any) -> Any:
    """rosbags turns a definition into Python, so only plain names and sizes get there, and no constants."""

    def is_plain(node: Any) -> bool:
        if isinstance(node, str):
            return bool(re.fullmatch(r"[A-Za-z_][\w/]*", node, re.ASCII))
        return isinstance(node, int) or (isinstance(node, list | tuple) and all(map(is_plain, node)))

    arrays = [details for _, (node, details) in fields if node.name == "ARRAY"]
    if not is_plain([name, fields]) or any(
        of[0].name == "NAME" and size > _LONGEST_ARRAY for of, size in arrays
    ):
        raise ValueError("its definition is not valid")
    return fields
