"""One flight in each format, written by that format's own library wherever one can write."""

import bz2
import gzip
import io
import json
import lzma
import struct
import tarfile
import zipfile
from types import SimpleNamespace

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyulog
import zstandard
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.io import savemat

NAMES = ["t", "x", "y", "z", "qw", "qx", "qy", "qz", "vx", "vy", "vz", "wx", "wy", "wz", "u"]
FLAGS = {
    "position": "x,y,z",
    "quaternion": "qw,qx,qy,qz",
    "velocity": "vx,vy,vz",
    "rate": "wx,wy,wz",
    "input": "u",
}
BOOT = 20


def frame(f):
    return pd.DataFrame(np.c_[f.t, f.position, f.q, f.velocity, f.rate, f.u], columns=NAMES)


def csv(f):
    return frame(f).to_csv(index=False).encode()


def excel(path, f):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the flight"])
    sheet = book.create_sheet("log")
    for row in (["Flight 1"], [], NAMES, *frame(f).to_numpy().tolist()):
        sheet.append(row)
    book.save(path)


def hdf5(path, f):
    with h5py.File(path, "w") as file:
        file.attrs["sample_rate"] = 10
        for name in NAMES[1:]:
            file.create_dataset(
                f"flight/{name}", data=frame(f)[name] * (1000 if name == "x" else 1), compression="gzip"
            )
        file["flight/x"].attrs["units"] = "mm"


def mat73(path, f):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("flight").attrs["MATLAB_class"] = np.bytes_("struct")
        for name in NAMES:
            file.create_dataset(f"flight/{name}", data=frame(f)[name].to_numpy()[None])
            file[f"flight/{name}"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def zipped(path, f):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../run/states.csv", frame(f).drop(columns="u").to_csv(index=False))
        archive.writestr(
            "run/inputs.csv.gz", gzip.compress(frame(f)[["t", "u"]].to_csv(index=False).encode())
        )
        archive.writestr("__MACOSX/run/._states.csv", bytes(40))


def tarred(path, f):
    with tarfile.open(path, "w:gz") as archive:
        entry = tarfile.TarInfo("log.csv")
        entry.size = len(csv(f))
        archive.addfile(entry, io.BytesIO(csv(f)))


def ulog(path, topics):
    """Topics as {(name, instance): {field: values}}. pyulog only writes a log that it has read."""

    def record(kind, content):
        return struct.pack("<HB", len(content), ord(kind)) + content

    formats, data = {}, []
    for number, ((name, instance), fields) in enumerate(topics.items()):
        times, *values = (np.asarray(each) for each in fields.values())
        declared = (
            f"float{f'[{v.shape[1]}]' if v.ndim > 1 else ''} {k};"
            for k, v in zip([*fields][1:], values, strict=True)
        )
        formats[name] = record("F", f"{name}:uint64_t timestamp;{''.join(declared)}".encode())
        data.append(record("A", struct.pack("<BH", instance, number) + name.encode()))
        for t, row in zip(times, np.column_stack(values).astype("<f4"), strict=True):
            data.append(record("D", struct.pack("<HQ", number, round((BOOT + t) * 1e6)) + row.tobytes()))
    content = (
        b"ULog\x01\x12\x35\x01" + bytes(8) + record("B", bytes(40)) + b"".join([*formats.values(), *data])
    )
    pyulog.ULog(io.BytesIO(content)).write_ulog(str(path))


def px4_topics(f, old=False):
    pose = dict(zip(("x", "y", "z", "vx", "vy", "vz"), np.c_[f.position, f.velocity].T, strict=True))
    topics = {
        ("vehicle_local_position", 0): {"t": f.t, **pose},
        ("vehicle_attitude", 0): {"t": f.t, "q": f.q},
    }
    topics["vehicle_attitude_setpoint", 0] = {"t": f.t, "q": f.q[::-1]}
    if old:
        topics["vehicle_attitude", 0] |= dict(
            zip(("rollspeed", "pitchspeed", "yawspeed"), f.rate.T, strict=True)
        )
        topics["actuator_outputs", 0] = {"t": f.t, "output": np.c_[f.u, 0 * f.u]}
    else:
        topics["vehicle_angular_velocity", 0] = {"t": f.t, "xyz": f.rate}
        topics["vehicle_angular_velocity", 1] = {"t": f.t, "xyz": f.rate + 1}
        topics["actuator_motors", 0] = {"t": f.t, "control": np.c_[f.u, np.nan * f.u]}
    return topics


def dataflash(path, messages, text=False):
    """Messages as {name: (format, fields, rows)}, each row's seconds first. pymavlink cannot write."""
    codes = dict(zip("QIfBHcCN", ("Q", "I", "f", "B", "H", "h", "H", "16s"), strict=True))
    head = [(128, "FMT", "BBnNZ", "Type,Length,Name,Format,Columns", 89)]
    body = []
    for number, (name, (kinds, fields, rows)) in enumerate(messages.items(), 130):
        layout = struct.Struct("<" + "".join(codes[kind] for kind in kinds))
        head.append((number, name, kinds, fields, layout.size + 3))
        for t, *row in rows:
            stamp = [round((BOOT + t) * (1e6 if "TimeUS" in fields else 1e3))] * fields.startswith("Time")
            row = [round(v) if k in "QIBH" else v for k, v in zip(kinds, [*stamp, *row], strict=True)]
            raw = (
                round(100 * v) if k in "cC" else v.encode() if k == "N" else v
                for k, v in zip(kinds, row, strict=True)
            )
            line = ", ".join(map(str, [name, *row])).encode() + b"\r\n"
            body.append((t, line if text else bytes([0xA3, 0x95, number]) + layout.pack(*raw)))
    opening = (
        f"FMT, {n}, {size}, {name}, {kinds}, {fields}\r\n".encode()
        if text
        else b"\xa3\x95\x80"
        + struct.pack("<BB4s16s64s", n, size, name.encode(), kinds.encode(), fields.encode())
        for n, name, kinds, fields, size in head
    )
    path.write_bytes(
        b"".join([*opening, *(content for _, content in sorted(body, key=lambda pair: pair[0]))])
    )


def ardupilot_messages(f, old=False):
    (kind, clock), zeros = ("I", "TimeMS") if old else ("Q", "TimeUS"), 0 * f.t
    angles, gyro = f.attitude.as_euler("xyz", degrees=True), "GyrX,GyrY,GyrZ,AccX,AccY,AccZ"
    angles[:, 2] %= 360
    imu = np.c_[f.rate, zeros, zeros, zeros - 9.8]
    messages = {
        "ATT": (f"{kind}ccC", f"{clock},Roll,Pitch,Yaw", np.c_[f.t, angles]),
        "RCOU": (f"{kind}HH", f"{clock},Ch1,Ch2" if old else f"{clock},C1,C2", np.c_[f.t, f.u, zeros]),
    }
    if old:
        messages["EKF1"] = ("Iffffff", f"{clock},VN,VE,VD,PN,PE,PD", np.c_[f.t, f.velocity, f.position])
        messages["IMU"] = ("Iffffff", f"{clock},{gyro}", np.c_[f.t, imu])
        messages["IMU2"] = ("Iffffff", f"{clock},{gyro}", np.c_[f.t, imu + 1])
    else:
        cores = [np.c_[f.t, zeros + k, f.velocity + k, f.position] for k in range(2)]
        messages["XKF1"] = ("QBffffff", f"{clock},C,VN,VE,VD,PN,PE,PD", np.vstack(cores))
        messages["IMU"] = (
            "QBffffff",
            f"{clock},I,{gyro}",
            np.vstack([np.c_[f.t, zeros + k, imu + k] for k in range(3)]),
        )
    return messages


def ros_messages(f, store, topic="/odom"):
    """(topic, nanoseconds, message): odometry, and a command without a header."""
    make = SimpleNamespace(**{name.rpartition("/")[2]: kind for name, kind in store.types.items()})
    for k, t in enumerate(f.t):
        ns = 1_700_000_000 * 10**9 + round(t * 1e9)
        seq = [k] * ("seq" in make.Header.__annotations__)
        header = make.Header(*seq, store.types["builtin_interfaces/msg/Time"](*divmod(ns, 10**9)), "map")
        pose = make.Pose(make.Point(*f.position[k]), make.Quaternion(*np.roll(f.q[k], -1)))
        twist = make.Twist(make.Vector3(*f.attitude[k].inv().apply(f.velocity[k])), make.Vector3(*f.rate[k]))
        zeros = np.zeros(36)
        odometry = make.Odometry(
            header, "body", make.PoseWithCovariance(pose, zeros), make.TwistWithCovariance(twist, zeros)
        )
        yield "/motor_command", ns, make.Float64(f.u[k, 0])
        yield topic, ns + 3_000_000 + 10**6 * (k % 3), odometry


def bag(path, f, compression=None, messages=ros_messages):
    is_ros1 = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    plugin = rosbag2.StoragePlugin.MCAP if "mcap" in path.name else rosbag2.StoragePlugin.SQLITE3
    writer, connections = (
        rosbag1.Writer(path) if is_ros1 else rosbag2.Writer(path, version=9, storage_plugin=plugin),
        {},
    )
    if compression and is_ros1:
        writer.set_compression(writer.CompressionFormat[compression])
    elif compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for topic, ns, message in messages(f, store):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
            serialise = store.serialize_ros1 if is_ros1 else store.serialize_cdr
            writer.write(connections[topic], ns, serialise(message, message.__msgtype__))


def mcap(path, f, encoding):
    store = get_typestore(Stores.ROS1_NOETIC)
    with path.open("wb") as file:
        writer, channels = (
            McapWriter(file, 4096, CompressionType.LZ4 if encoding == "json" else CompressionType.ZSTD),
            {},
        )
        writer.start()
        rows = (("log", round(row["t"] * 1e9), row) for row in frame(f).to_dict("records"))
        for topic, ns, message in rows if encoding == "json" else ros_messages(f, store):
            kind = getattr(message, "__msgtype__", "Row")
            if topic not in channels:
                definition = "{}" if encoding == "json" else store.generate_msgdef(kind)[0]
                schema = writer.register_schema(kind.replace("/msg", ""), "ros1msg", definition.encode())
                channels[topic] = writer.register_channel(topic, encoding, schema)
            data = (
                json.dumps(message).encode()
                if encoding == "json"
                else bytes(store.serialize_ros1(message, kind))
            )
            writer.add_message(channels[topic], ns, data, ns)
        writer.finish()


def stk(path, f, form="QuatAngVels", values=None, sequence=""):
    values = np.c_[f.attitude.as_quat(), np.degrees(f.rate)] if values is None else values
    rows = "".join(" ".join(map(repr, row)) + "\n" for row in np.c_[f.t, values].tolist())
    keys = f"NumberOfAttitudePoints {len(f.t)}\nCoordinateAxes J2000\n{sequence and f'Sequence {sequence}'}"
    path.write_text(
        f"stk.v.11.0\n# made for a test\nBEGIN Attitude\n{keys}\nAttitudeTime{form}\n{rows}END Attitude\n"
    )


def aem_xml(path, f):
    def tags(names, values):
        return "".join(f"<{name}>{value}</{name}>" for name, value in zip(names.split(), values, strict=True))

    states = "".join(
        f"<attitudeState><quaternionAngVel><EPOCH>2024-03-01T00:{t // 60:02.0f}:{t % 60:06.3f}</EPOCH>"
        f"<quaternion>{tags('QC Q1 Q2 Q3', q)}</quaternion><angVel>{tags('ANGVEL_X ANGVEL_Y ANGVEL_Z', w)}"
        "</angVel></quaternionAngVel></attitudeState>\n"
        for t, q, w in zip(f.t, f.q, np.degrees(f.rate), strict=True)
    )
    keys = tags(
        "REF_FRAME_A REF_FRAME_B ATTITUDE_TYPE ANGVEL_FRAME",
        ["ICRF", "SC_BODY_1", "QUATERNION/ANGVEL", "SC_BODY_1"],
    )
    path.write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n<aem xmlns="urn:ccsds:schema:ndmxml" version="2.0"><body>\n'
        f"<segment><metadata>{keys}</metadata>\n<data>{states}</data></segment></body></aem>\n"
    )


def kitti(path, f):
    path.mkdir()
    np.savetxt(path / "poses.txt", np.dstack([f.attitude.as_matrix(), f.position]).reshape(-1, 12))
    np.savetxt(path / "times.txt", f.t, "%e")


def delta_parquet(path, f):
    text = frame(f).astype(str).assign(note="calm")
    encodings = {"u": "DELTA_BYTE_ARRAY", "t": "DELTA_LENGTH_BYTE_ARRAY", "note": "DELTA_BYTE_ARRAY"}
    text.to_parquet(path, use_dictionary=False, column_encoding=encodings)


EVERY, ATTITUDE = slice(None), [3, 4, 5, 6, 10, 11, 12]
FORMATS = {  # the writer, the flags, and the columns of the state that the format holds
    "log.csv.gz": (lambda path, f: path.write_bytes(gzip.compress(csv(f))), FLAGS, EVERY),
    "log.csv.bz2": (lambda path, f: path.write_bytes(bz2.compress(csv(f))), FLAGS, EVERY),
    "log.csv.xz": (lambda path, f: path.write_bytes(lzma.compress(csv(f))), FLAGS, EVERY),
    "log.csv.zst": (lambda path, f: path.write_bytes(zstandard.compress(csv(f))), FLAGS, EVERY),
    "log.zip": (zipped, FLAGS, EVERY),
    "log.tgz": (tarred, FLAGS, EVERY),
    "log.xlsx": (excel, FLAGS, EVERY),
    "log.h5": (hdf5, FLAGS, EVERY),
    "v73.mat": (mat73, FLAGS, EVERY),
    "v7.mat": (lambda path, f: savemat(path, frame(f).to_dict("list"), do_compression=True), FLAGS, EVERY),
    "log.npz": (lambda path, f: np.savez(path, log=frame(f).to_records(False)), FLAGS, EVERY),
    "log.parquet": (delta_parquet, FLAGS, EVERY),
    "new.ulg": (lambda path, f: ulog(path, px4_topics(f)), {}, EVERY),
    "old.ulg": (lambda path, f: ulog(path, px4_topics(f, old=True)), {}, EVERY),
    "new.bin": (lambda path, f: dataflash(path, ardupilot_messages(f)), {}, EVERY),
    "old.bin": (lambda path, f: dataflash(path, ardupilot_messages(f, old=True)), {}, EVERY),
    "text.log": (lambda path, f: dataflash(path, ardupilot_messages(f), text=True), {}, EVERY),
    "plain.bag": (bag, {}, EVERY),
    "bz2.bag": (lambda path, f: bag(path, f, "BZ2"), {}, EVERY),
    "lz4.bag": (lambda path, f: bag(path, f, "LZ4"), {}, EVERY),
    "sqlite": (bag, {}, EVERY),
    "sqlite-file": (lambda path, f: bag(path, f, "FILE"), {}, EVERY),
    "sqlite-messages": (lambda path, f: bag(path, f, "MESSAGE"), {}, EVERY),
    "ros2-mcap": (bag, {}, EVERY),
    "ros1.mcap": (lambda path, f: mcap(path, f, "ros1"), {}, EVERY),
    "json.mcap": (lambda path, f: mcap(path, f, "json"), FLAGS, EVERY),
    "log.a": (stk, {}, ATTITUDE),
    "aem.xml": (aem_xml, {}, ATTITUDE),
    "kitti": (kitti, {}, slice(7)),
}
