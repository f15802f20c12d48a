/** The simulator's trace: what each machine sent, received and became. */
import { copyOf } from "../../protocol/Copy.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { TraceEvent } from "../services/Trace.ts"

/** A cell on a link, a relay message in the clear, or a change of state. It is a copy, to keep. */
export type TraceEntry = TraceEvent & {
  /** In ms since the simulation began. */
  readonly time: number
  /** The name of the machine on which it happened. */
  readonly on: string
}

const SHOWN_BYTES = 8

/** A lasting record of an event. Links name their peers as `nameOf` does, and no longer by fingerprint. */
export const record = (
  event: TraceEvent,
  time: number,
  on: string,
  nameOf: (fingerprint: string) => string,
): TraceEntry => {
  const entry = { ...copyOf(event), time, on }
  if (entry._tag === "Cell") return { ...entry, peer: entry.peer && nameOf(entry.peer) }
  return entry._tag === "State" && entry.machine === "link" ? { ...entry, id: nameOf(entry.id) } : entry
}

const circuit = (id: number | string): string => `#${id}`

const show = (value: unknown): string => {
  if (value instanceof Uint8Array) {
    const hex = Bytes.toHex(value.subarray(0, SHOWN_BYTES)).toLowerCase()
    return value.length > SHOWN_BYTES ? `${hex}..(${value.length})` : hex || "()"
  }
  if (Array.isArray(value)) return `[${value.map(show).join(", ")}]`
  if (typeof value === "string") return /^[!-~]+$/.test(value) ? value : JSON.stringify(value)
  if (typeof value !== "object" || value === null) return String(value)
  return `{${showFields(value)}}`
}

const showFields = (value: object): string => {
  const fields = Object.entries(value).filter(([, field]) => field !== undefined)
  const tagFirst = [...fields.filter(([key]) => key === "_tag"), ...fields.filter(([key]) => key !== "_tag")]
  return tagFirst
    .map(([key, field]) =>
      key === "_tag" ? String(field) : key === "circuitId" ? circuit(Number(field)) : `${key}=${show(field)}`,
    )
    .join(" ")
}

const describe = (entry: TraceEntry): string => {
  if (entry._tag === "State") {
    const id = entry.machine === "link" ? entry.id : circuit(entry.id)
    return `== ${entry.machine} ${id} ${entry.state}${entry.detail === undefined ? "" : ` (${entry.detail})`}`
  }
  const arrow = entry.direction === "sent" ? "->" : "<-"
  if (entry._tag === "Cell") return `${arrow} ${entry.peer ?? "client"} ${showFields(entry.cell)}`
  const hop = entry.hop === undefined ? "" : ` hop ${entry.hop + 1}`
  return `${arrow} ${circuit(entry.circuitId)}${hop} ${showFields(entry.message)}`
}

/** One line for a person to read. */
export const format = (entry: TraceEntry): string =>
  `${(entry.time / 1000).toFixed(3).padStart(9)} ${entry.on.padEnd(12)} ${describe(entry)}`
