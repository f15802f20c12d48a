/** Every event of control-spec §4.1, tagged with its name. */
import type * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import * as Value from "../document/Value.ts"
import type { FormatError } from "../FormatError.ts"
import * as Codec from "./Codec.ts"
import * as Body from "./EventBodies.ts"
import * as Fields from "./Fields.ts"
import * as Lines from "./Lines.ts"
import * as Reply from "./Reply.ts"
import * as Statuses from "./Statuses.ts"
import * as Words from "./Words.ts"

const { at, key, maybe } = Fields
const { id, name, named, text, time, unless } = Words
const count = Value.uint()
const cells = Words.counts(":")
/** Without `.onion`. */
const onionAddress = at(unless("UNKNOWN", Value.matching(/^[a-z2-7]{16,56}$/, "an onion address")))
const directory = at(unless("UNKNOWN", Words.relay))
const bytes = { read: key("READ", count), written: key("WRITTEN", count) }
const notice = Body.line(Statuses.notice)

const bodies = {
  CIRC: Body.line(Statuses.circuit),
  CIRC_MINOR: Body.line(Statuses.circuitChange),
  STREAM: Body.line(Statuses.stream),
  ORCONN: Body.line(Statuses.link),
  BW: Body.table({ read: at(count), written: at(count) }),
  DEBUG: Body.message,
  INFO: Body.message,
  NOTICE: Body.message,
  WARN: Body.message,
  ERR: Body.message,
  NEWDESC: Body.table({ relays: Fields.rest(Words.relay) }),
  ADDRMAP: Body.table({
    from: at(text),
    /** Absent when a lookup failed. */
    to: at(unless("<error>", text)),
    /** In tor's time zone, or NEVER. Use `expires`. */
    localExpiry: at(text),
    error: key("error", text),
    expires: key("EXPIRES", time),
    cached: key("CACHED", Words.yesOrNo),
    streamId: key("STREAMID", id),
  }),
  AUTHDIR_NEWDESCS: Body.withData(
    Body.table({}),
    () => ({ action: name.type(), message: Lines.lineType(), descriptor: Lines.blockType() }),
    (data) => {
      const [action = "", message = "", ...rest] = data.split("\n")
      return { action, message, descriptor: rest.join("\n") } as const
    },
    ({ action, message, descriptor }) => [action, message, descriptor].join("\n"),
  ),
  DESCCHANGED: Body.table({}),
  STATUS_GENERAL: notice,
  STATUS_CLIENT: notice,
  STATUS_SERVER: notice,
  GUARD: Body.table({
    type: at(named("ENTRY")),
    relay: at(Words.relay),
    status: at(named("NEW", "UP", "DOWN", "BAD", "GOOD", "DROPPED", "BAD_L2", "GOOD_L2")),
  }),
  NS: Body.entries,
  NEWCONSENSUS: Body.entries,
  /** The application wrote and read these. */
  STREAM_BW: Body.table({ id: at(id), written: at(count), read: at(count), time: maybe(time) }),
  CLIENTS_SEEN: Body.table({
    started: key("TimeStarted", time),
    countries: key("CountrySummary", Words.counts("=")),
    ipVersions: key("IPVersions", Words.counts("=")),
  }),
  BUILDTIMEOUT_SET: Body.table({
    type: at(named("COMPUTED", "RESET", "SUSPENDED", "DISCARD", "RESUME")),
    totalTimes: key("TOTAL_TIMES", count),
    timeout: key("TIMEOUT_MS", count),
    xm: key("XM", count),
    alpha: key("ALPHA", Value.decimal),
    cutoffQuantile: key("CUTOFF_QUANTILE", Value.decimal),
    timeoutRate: key("TIMEOUT_RATE", Value.decimal),
    closeTimeout: key("CLOSE_MS", count),
    closeRate: key("CLOSE_RATE", Value.decimal),
  }),
  SIGNAL: Body.table({
    signal: at(named("RELOAD", "DUMP", "DEBUG", "NEWNYM", "CLEARDNSCACHE", "HEARTBEAT")),
  }),
  CONF_CHANGED: Body.settings,
  TRANSPORT_LAUNCHED: Body.table({
    type: at(named("server", "client")),
    transport: at(text),
    address: at(text),
    port: at(Value.port),
  }),
  CONN_BW: Body.table({ id: key("ID", id), type: key("TYPE", named("OR", "DIR", "EXIT")), ...bytes }),
  CIRC_BW: Body.table({
    id: key("ID", id),
    ...bytes,
    time: key("TIME", time),
    deliveredRead: key("DELIVERED_READ", count),
    overheadRead: key("OVERHEAD_READ", count),
    deliveredWritten: key("DELIVERED_WRITTEN", count),
    overheadWritten: key("OVERHEAD_WRITTEN", count),
    slowStart: key("SS", Value.bit),
    congestionWindow: key("CWND", count),
    rtt: key("RTT", count),
    minRtt: key("MIN_RTT", count),
  }),
  CELL_STATS: Body.table({
    id: key("ID", id),
    inboundQueue: key("InboundQueue", id),
    inboundConnection: key("InboundConn", id),
    inboundAdded: key("InboundAdded", cells),
    inboundRemoved: key("InboundRemoved", cells),
    inboundTime: key("InboundTime", cells),
    outboundQueue: key("OutboundQueue", id),
    outboundConnection: key("OutboundConn", id),
    outboundAdded: key("OutboundAdded", cells),
    outboundRemoved: key("OutboundRemoved", cells),
    outboundTime: key("OutboundTime", cells),
  }),
  TB_EMPTY: Body.table({
    bucket: at(named("GLOBAL", "RELAY", "ORCONN")),
    id: key("ID", id),
    readEmpty: key("READ", count),
    writeEmpty: key("WRITTEN", count),
    sinceRefill: key("LAST", count),
  }),
  HS_DESC: Body.table({
    action: at(named("REQUESTED", "RECEIVED", "IGNORE", "CREATED", "UPLOAD", "UPLOADED", "FAILED")),
    onionAddress,
    authentication: at(named("NO_AUTH", "UNKNOWN")),
    directory,
    descriptorId: maybe(Value.digest256),
    reason: key("REASON", name),
    replica: key("REPLICA", count),
    directoryIndex: key("HSDIR_INDEX", Value.hex(32)),
  }),
  HS_DESC_CONTENT: Body.withData(
    Body.table({ onionAddress, descriptorId: at(text), directory }),
    () => ({ descriptor: Lines.blockType() }),
    (descriptor) => ({ descriptor }) as const,
    ({ descriptor }) => descriptor,
  ),
  NETWORK_LIVENESS: Body.table({ status: at(named("UP", "DOWN")) }),
  PT_LOG: Body.table({
    program: key("PT", text),
    severity: key("SEVERITY", text),
    message: key("MESSAGE", text),
  }),
  PT_STATUS: Body.table({ program: key("PT", text), transport: key("TRANSPORT", text) }),
}

type Bodies = typeof bodies

/** The events that the specification lists. */
export type EventName = keyof Bodies

/** An event of a newer tor, as it came. */
export interface UnknownEvent {
  readonly _tag: "Unknown"
  readonly name: string
  readonly reply: Reply.Reply
}

/** The events that a subscription to these names delivers. */
export type EventOf<Name extends string> = Name extends EventName
  ? { readonly _tag: Name } & ReturnType<Bodies[Name]["read"]>
  : string extends Name
    ? Event
    : UnknownEvent

/** Any event. */
export type Event =
  | { [Name in EventName]: { readonly _tag: Name } & ReturnType<Bodies[Name]["read"]> }[EventName]
  | UnknownEvent

const bodyOf = (tag: string): Body.Body<object> | undefined =>
  Object.hasOwn(bodies, tag) ? (bodies[tag as EventName] as Body.Body<object>) : undefined

/** The name of the event in a reply. */
export const nameOf = (reply: Reply.Reply): string => reply[0]!.text.split(" ", 1)[0]!

const read = (reply: Reply.Reply): Event => {
  if (!Reply.isEvent(reply)) Value.reject("is an answer, not an event")
  const tag = nameOf(reply)
  const body = bodyOf(tag)
  if (!body) return { _tag: "Unknown", name: tag, reply }
  const lines = reply.slice(1).map((line) => line.text)
  if (lines.at(-1) === "OK") lines.pop()
  const { text: first, data } = reply[0]!
  return { _tag: tag, ...body.read({ text: first.slice(tag.length + 1), data, lines }) } as Event
}

const write = (event: Event): Reply.Reply => {
  if (event._tag === "Unknown") return event.reply
  const { text: first, data, lines = [] } = bodyOf(event._tag)!.write(event)
  const rest = data === undefined && lines.length === 0 ? [] : [...lines, "OK"]
  return [
    { status: 650, text: event._tag + (first && ` ${first}`), data },
    ...rest.map((line) => ({ status: 650, text: line, data: undefined })),
  ]
}

const type = (): Schema.Schema<Event> => {
  const unknown = Value.sampled(
    Schema.Struct({
      _tag: Schema.Literal("Unknown"),
      name: Schema.String,
      reply: Schema.typeSchema(Reply.Reply),
    }),
    (fc) =>
      fc.stringMatching(/^X_[A-Z]+( [ -~]*)?$/).map((line) => {
        const reply = [{ status: 650, text: line, data: undefined }]
        return { _tag: "Unknown", name: nameOf(reply), reply } as const
      }),
  )
  const known = Object.entries(bodies).map(([tag, body]) => Schema.TaggedStruct(tag, body.fields()))
  return Schema.make<Event>(Schema.Union(unknown, ...known).ast)
}

/** The event in a reply that has been framed. */
export const fromReply: (reply: Reply.Reply) => Either.Either<Event, FormatError> = Codec.total("Event", read)

/** Any event, from the bytes of one reply. */
export const Event: Codec.Codec<Event> = Codec.make(
  "Event",
  type,
  (input) => read(Reply.read(input)),
  (event) => {
    const reply = write(event)
    read(reply)
    return Reply.write(reply)
  },
)
