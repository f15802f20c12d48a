/**
 * The tour's trace blocks. Each picks its lines by what they are, and calls relays by their place in the path.
 * Whatever is drawn at random is written in hexadecimal after `0x`, and nothing else is.
 */
import * as Either from "effect/Either"
import type { TraceEntry } from "../../src/entry/sim.ts"
import { cellFormat, cellLength } from "../../src/protocol/link/Framing.ts"
import { VERSIONS } from "../../src/protocol/link/LinkHandshake.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import type { Cell } from "../../src/spec/Cell.ts"
import type { RelayMessage } from "../../src/spec/RelayMessage.ts"
import type { Recording } from "./record.ts"

type Entries = ReadonlyArray<TraceEntry>
type Lines = ReadonlyArray<string>

const ROLES = ["guard", "middle", "exit"]

const hex = (bytes: Uint8Array): string => Bytes.toHex(bytes).toLowerCase()
const random = (bytes: Uint8Array, shown: number): string => `0x${hex(bytes.subarray(0, shown))}…`
const id = (value: number, digits: number): string => `0x${value.toString(16).padStart(digits, "0")}`
const firstLine = (data: Uint8Array): string => Bytes.toLatin1(data).split("\r\n")[0]!

/** The specification's name for a command. */
const commandOf = ({ _tag }: Cell | RelayMessage): string =>
  _tag === "CircuitSendme" ? "SENDME" : _tag.replace(/(?<=.)[A-Z]/g, "_$&").toUpperCase()

const line = (time: number, who: string, what: string): string =>
  `${(time / 1000).toFixed(3).padStart(7)}  ${who.padEnd(16)} ${what}`.trimEnd()

const cellFields = (cell: Cell): string => {
  switch (cell._tag) {
    case "Versions":
      return cell.versions.join(", ")
    case "Certs":
      return cell.certificates.map(({ type }) => type).join(", ")
    case "AuthChallenge":
      return `${random(cell.challenge, 4)} method ${cell.methods.join(", ")}`
    case "Netinfo":
      return `time ${cell.time}, own addresses: ${cell.myAddresses.length}`
    case "Create2":
      return `${cell.handshakeType}, ${cell.handshake.length} bytes`
    case "Created2":
      return `${cell.handshake.length} bytes`
    case "Destroy":
      return `reason ${cell.reason}`
    default:
      return "body" in cell ? random(cell.body, 12) : ""
  }
}

const showCell = (cell: Cell): string =>
  [
    commandOf(cell).padEnd(14),
    ...("circuitId" in cell ? [id(cell.circuitId, 8)] : []),
    cellFields(cell),
  ].join(" ")

/** Where an excerpt starts or ends. It throws if the run has no such entry. */
const indexOf = (entries: Entries, on: string, direction: string, tag: RelayMessage["_tag"]): number => {
  const index = entries.findIndex(
    (it) => it._tag === "Message" && it.on === on && it.direction === direction && it.message._tag === tag,
  )
  if (index < 0) throw new Error(`The ${on} has ${direction} no ${tag}.`)
  return index
}

const directory = ({ firstStart }: Recording): Lines => {
  const requests = firstStart.flatMap((it) =>
    it._tag === "Message" && it.on === "client" && it.direction === "sent" && it.message._tag === "Data"
      ? (/^GET \/tor\/(status-vote\/current\/[\w-]+|\w+\/[\w-]+)\//.exec(firstLine(it.message.data))?.[0] ??
        [])
      : [],
  )
  return [...new Set(requests)].map((request) => `${request}…`)
}

/** The cells up to the client's NETINFO. The simulator's wires split none of them. */
const link = ({ chunks }: Recording): Lines => {
  const lines = [line(0, "client → guard", "(TCP and TLS)")]
  // Each side's first cell has the short CircID of version 3.
  const versions = { sent: 3, received: 3 }
  for (const { bytes, direction, time } of chunks) {
    for (let at = 0; at < bytes.length; versions[direction] = Math.max(...VERSIONS)) {
      const raw = bytes.subarray(at, (at += cellLength(versions[direction], bytes, at)!))
      const cell = Either.getOrThrow(cellFormat(versions[direction]).decode(raw))
      lines.push(line(time, direction === "sent" ? "client → guard" : "guard → client", showCell(cell)))
      if (direction === "sent" && cell._tag === "Netinfo") return lines
    }
  }
  throw new Error("The link handshake did not end.")
}

const firstBytes = ({ chunks }: Recording): Lines => [hex(chunks[0]!.bytes).replace(/..(?!$)/g, "$& ")]

/** The blocks, by the names that the page gives them. */
export const excerpts = (recording: Recording): Record<string, Lines> => {
  const { path } = recording
  const roleOf = (name: string): string => ROLES[path.findIndex((relay) => relay.name === name)] ?? name
  const entries = recording.entries.map((entry) => ({ ...entry, on: roleOf(entry.on) }))

  const messageFields = (message: RelayMessage): string => {
    switch (message._tag) {
      case "Extend2": {
        const identity = message.linkSpecifiers.find((it) => it._tag === "RsaIdentity")!.identity
        const next = path.find(({ fingerprint }) => fingerprint === Bytes.toHex(identity))!
        return `to the ${roleOf(next.name)}: ${message.handshakeType}, ${message.handshake.length} bytes`
      }
      case "Begin":
        return `${message.target.host}:${message.target.port}`
      case "Connected":
        return message.to?.address ?? ""
      case "Data": {
        const head = firstLine(message.data)
        return `${message.data.length} bytes${head.includes("HTTP/1.") ? `: ${head}` : ""}`
      }
      case "CircuitSendme":
        return message.proof?._tag === "V1" ? `version 1, digest ${random(message.proof.digest, 4)}` : ""
      case "End":
        return `reason ${message.reason}`
      default:
        return ""
    }
  }
  const showMessage = (message: RelayMessage): string =>
    [
      commandOf(message).padEnd(14),
      ...("streamId" in message ? [`stream ${id(message.streamId, 4)}`] : []),
      messageFields(message),
    ].join(" ")

  const messageOf = (it: TraceEntry): Lines =>
    it._tag === "Message"
      ? [line(it.time, `${it.on} ${it.direction === "sent" ? "sends" : "reads"}`, showMessage(it.message))]
      : []

  /** Each cell as it leaves, and each message that a relay could read. */
  const onTheLinks = (part: Entries): Lines =>
    part.flatMap((it) => {
      if (it._tag === "Cell" && it.direction === "sent" && "circuitId" in it.cell)
        return line(it.time, `${it.on} → ${roleOf(it.peer ?? "client")}`, showCell(it.cell))
      return it._tag === "Message" && it.direction === "received" && it.on !== "client" ? messageOf(it) : []
    })

  const stateOf = (it: TraceEntry, machine: string): Lines =>
    it._tag === "State" && it.on === "client" && it.machine === machine
      ? [line(it.time, "client", `(the ${machine} is ${it.state})`)]
      : []

  /** The client's messages and its stream's states. Of DATA in a row, only the first is shown. */
  const atTheClient = (part: Entries): Lines => {
    const lines: Array<string> = []
    let inARow = 0
    for (const it of part.filter(({ on }) => on === "client")) {
      const isData = it._tag === "Message" && it.direction === "received" && it.message._tag === "Data"
      const shown = [...messageOf(it), ...stateOf(it, "stream")]
      if (shown.length === 0) continue
      inARow = isData ? inARow + 1 : 0
      if (inARow > 2) lines.pop()
      lines.push(...(inARow > 1 ? [line(it.time, "", `… and ${inARow - 1} more`)] : shown))
    }
    return lines
  }

  // The stream is Pending just before its BEGIN leaves, and Open just after CONNECTED has come.
  const begin = indexOf(entries, "client", "sent", "Begin") - 1
  const connected = indexOf(entries, "client", "received", "Connected") + 2
  const destroy = entries.findIndex((it) => it._tag === "Cell" && it.cell._tag === "Destroy")
  // The request's DATA follows close behind BEGIN, which is the first cell on each link.
  const beginsWay = ["client", "guard", "middle"]
    .map((on) =>
      entries.slice(begin).find((it) => it._tag === "Cell" && it.direction === "sent" && it.on === on)!,
    )
    .concat(entries[indexOf(entries, "exit", "received", "Begin")]!)

  return {
    directory: directory(recording),
    "first-bytes": firstBytes(recording),
    link: link(recording),
    circuit: entries.slice(0, begin).flatMap((it) => [...stateOf(it, "circuit"), ...onTheLinks([it])]),
    layers: onTheLinks(beginsWay),
    stream: atTheClient(entries.slice(begin, connected)),
    response: atTheClient(entries.slice(connected, destroy)),
    destroy: onTheLinks(entries.slice(destroy)),
  }
}
