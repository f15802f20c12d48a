/** The lines that describe circuits, streams and the like, both in events and in answers to GETINFO. */
import * as Value from "../document/Value.ts"
import * as Fields from "./Fields.ts"
import * as Words from "./Words.ts"

const { at, key, maybe } = Fields
const { id, name, named, names, text, time } = Words

const socksCredentials = {
  socksUsername: key("SOCKS_USERNAME", text),
  socksPassword: key("SOCKS_PASSWORD", text),
}

const reasons = {
  reason: key("REASON", name),
  /** What the other end gave. */
  remoteReason: key("REMOTE_REASON", name),
}

const circuitDetails = {
  /** The hops that are complete. */
  path: maybe(Words.path),
  buildFlags: key("BUILD_FLAGS", names),
  purpose: key("PURPOSE", name),
  onionState: key("HS_STATE", name),
  /** Without `.onion`. */
  onionAddress: key("REND_QUERY", text),
  created: key("TIME_CREATED", time),
  proofOfWork: key("HS_POW", text),
  confluxId: key("CONFLUX_ID", text),
  ...socksCredentials,
}

const circuitFields = {
  id: at(id),
  status: at(named("LAUNCHED", "EXTENDED", "GUARD_WAIT", "BUILT", "FAILED", "CLOSED")),
  ...circuitDetails,
  ...reasons,
}

/** One of tor's circuits (control-spec §4.1.1). */
export interface CircuitStatus extends Fields.Type<typeof circuitFields> {}
export const circuit: Fields.Line<CircuitStatus> = Fields.line(circuitFields)

const circuitChangeFields = {
  id: at(id),
  change: at(named("PURPOSE_CHANGED", "CANNIBALIZED")),
  ...circuitDetails,
  oldPurpose: key("OLD_PURPOSE", name),
  oldOnionState: key("OLD_HS_STATE", name),
  oldCreated: key("OLD_TIME_CREATED", time),
}

/** §4.1.19. */
export interface CircuitChange extends Fields.Type<typeof circuitChangeFields> {}
export const circuitChange: Fields.Line<CircuitChange> = Fields.line(circuitChangeFields)

const streamFields = {
  id: at(id),
  status: at(
    named(
      "NEW",
      "NEWRESOLVE",
      "CONTROLLER_WAIT",
      "REMAP",
      "SENTCONNECT",
      "SENTRESOLVE",
      "SUCCEEDED",
      "DETACHED",
      "FAILED",
      "CLOSED",
      "XOFF_SENT",
      "XOFF_RECV",
      "XON_SENT",
      "XON_RECV",
    ),
  ),
  /** Absent while the stream is on no circuit. */
  circuitId: at(Words.unless("0", Value.matching(/^[A-Za-z1-9][A-Za-z0-9]{0,19}$/, "an id"))),
  target: at(Words.hostAndPort),
  ...reasons,
  /** Who gave the new address of a REMAP. */
  source: key("SOURCE", named("CACHE", "EXIT")),
  /** The application's end. */
  sourceAddress: key("SOURCE_ADDR", Words.hostAndPort),
  purpose: key("PURPOSE", name),
  ...socksCredentials,
  clientProtocol: key("CLIENT_PROTOCOL", name),
  nymEpoch: key("NYM_EPOCH", Value.uint()),
  sessionGroup: key("SESSION_GROUP", Value.int32),
  isolationFields: key("ISO_FIELDS", names),
}

/** One of tor's streams (control-spec §4.1.2). */
export interface StreamStatus extends Fields.Type<typeof streamFields> {}
export const stream: Fields.Line<StreamStatus> = Fields.line(streamFields)

const linkFields = {
  peer: at(Words.peer),
  status: at(named("NEW", "LAUNCHED", "CONNECTED", "FAILED", "CLOSED")),
  reason: key("REASON", name),
  circuits: key("NCIRCS", Value.uint()),
  id: key("ID", id),
}

/** One of tor's links to a relay or a client (control-spec §4.1.3). */
export interface LinkStatus extends Fields.Type<typeof linkFields> {}
export const link: Fields.Line<LinkStatus> = Fields.line(linkFields)

const noticeFields = {
  severity: at(named("NOTICE", "WARN", "ERR")),
  /** Such as BOOTSTRAP or CLOCK_SKEW. The pairs of the rarer actions are in `extra`. */
  action: at(name),
  /** From 0 to 100. */
  progress: key("PROGRESS", Value.uint(100)),
  tag: key("TAG", text),
  summary: key("SUMMARY", text),
  warning: key("WARNING", text),
  reason: key("REASON", text),
  count: key("COUNT", Value.uint()),
  recommendation: key("RECOMMENDATION", named("ignore", "warn")),
}

/** What tor says of its own state (control-spec §4.1.10). */
export interface StatusNotice extends Fields.Type<typeof noticeFields> {}
export const notice: Fields.Line<StatusNotice> = Fields.line(noticeFields)
