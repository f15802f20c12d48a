"""Prints what stem reads as JSON. Standard input lists the documents: {type, base64, validate}."""
import base64, calendar, contextlib, datetime, io, json, operator, sys

import stem.descriptor
import stem.exit_policy
import stem.version
from stem.descriptor import bandwidth_file, hidden_service, networkstatus, router_status_entry, tordnsel

BY_CLASS = {
    "onion-middle-layer": lambda data, validate: hidden_service.OuterLayer(data, validate),
    "status-entry": router_status_entry.RouterStatusEntryV3,
    "status-entry-microdesc": router_status_entry.RouterStatusEntryMicroV3,
    "status-entry-2": router_status_entry.RouterStatusEntryV2,
}
WITHOUT_ATTRIBUTES = (tordnsel.TorDNSEL, networkstatus.DocumentSignature)


def fields(item):
    names = set(getattr(item, "ATTRIBUTES", {}))
    if isinstance(item, WITHOUT_ATTRIBUTES):
        names |= set(vars(item))
    names |= {"routers", "directory_authorities", "exit_policy", "key_certificate", "measurements"} & set(dir(item))
    found = {name: operator.attrgetter(name)(item) for name in names if not name.startswith("_")}
    if "routers" in found:
        found["routers"] = list(found["routers"].values())
    if hasattr(item, "is_scrubbed"):
        found["is_scrubbed"] = item.is_scrubbed()
    if callable(getattr(item, "digest", None)):
        # stem raises for a document with no signed part.
        with contextlib.suppress(ValueError):
            found["digest"] = item.digest()
    return found


def plain(item):
    if isinstance(item, datetime.datetime):
        return calendar.timegm(item.utctimetuple()) * 1000
    if isinstance(item, bytes):
        return item.decode("utf-8", "replace")
    if isinstance(item, (stem.version.Version, stem.exit_policy.MicroExitPolicy)):
        return str(item)
    if isinstance(item, stem.exit_policy.ExitPolicy):
        return [
            [rule.is_accept, rule.address, rule.get_masked_bits(), rule.min_port, rule.max_port] for rule in item
        ]
    if isinstance(item, set):
        return sorted(item)
    if hasattr(item, "encoded"):
        return item.encoded.replace("\n", "")
    if isinstance(item, (stem.descriptor.Descriptor, *WITHOUT_ATTRIBUTES)):
        return fields(item)
    return vars(item)


def read(request):
    data, validate = base64.b64decode(request["base64"]), request["validate"]
    if request["type"] in BY_CLASS:
        return [BY_CLASS[request["type"]](data, validate)]
    # stem can give a bridge status only entry by entry.
    options = {"document_handler": "ENTRIES" if request["type"] == "bridge-network-status" else "DOCUMENT"}
    if request["type"].startswith("network-status") and request["type"].endswith("-3"):
        options["default_params"] = False
    documents = list(stem.descriptor.parse_file(io.BytesIO(data), request["type"] + " 1.0", validate, **options))
    if "certificates" in request:
        certificates = io.BytesIO(base64.b64decode(request["certificates"]))
        documents[0].validate_signatures(list(stem.descriptor.parse_file(certificates, "dir-key-certificate-3 1.0")))
    return documents


for request in json.load(sys.stdin):
    try:
        print(json.dumps({"documents": read(request)}, default=plain))
    except Exception as error:
        print(json.dumps({"error": repr(error)}))
