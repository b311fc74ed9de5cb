"""Uses three nodes through etcd3gw. The first is the master, which the caller kills when told to."""

import sys

import etcd3gw


def connect(endpoint):
    host, port = endpoint.split(":")
    return etcd3gw.client(host=host, port=int(port), timeout=60)


master, replica, other = map(connect, sys.argv[1:])
assert sorted(member["name"] for member in replica.members()) == ["n1", "n2", "n3"]
assert master.status()["leader"] == master.status()["header"]["member_id"]

assert master.create("app/a", "one") and not replica.create("app/a", "two")
assert other.replace("app/a", "one", b"\xff\n") and replica.get("app/a") == [b"\xff\n"]
lease = master.lease(ttl=60)
master.put("app/leased", "yes", lease=lease)
assert [item["key"] for _, item in other.get_prefix("app/")] == [b"app/a", b"app/leased"]
lock = replica.lock("door", ttl=60)
assert lock.acquire() and not other.lock("door", ttl=60).acquire()

events, cancel_events = other.watch_prefix("app/", start_revision=1)
signals, cancel_signals = replica.watch("signal", start_revision=1)
print("kill the master", flush=True)
assert next(signals)["kv"]["value"] == b"killed"

lease.client = replica
assert lease.refresh() == 60 and 0 < lease.ttl() < 60 and lease.keys() == [b"app/leased"]
assert lock.is_acquired() and lock.refresh() == 60 and lock.release()
assert other.lock("door", ttl=60).acquire()
assert lease.revoke() and replica.delete("app/a")

seen = [next(events) for _ in range(5)]
assert [(event.get("type", "PUT"), event["kv"]["key"]) for event in seen] == [
    ("PUT", b"app/a"),
    ("PUT", b"app/a"),
    ("PUT", b"app/leased"),
    ("DELETE", b"app/leased"),
    ("DELETE", b"app/a"),
]
cancel_events()
cancel_signals()
print("done")
