/**
 * A controller's copy of a tor's circuits, streams and relays. It starts from the answers to GETINFO, and
 * events keep it current (control-spec §3.9, §4.1).
 */
import type { EventOf } from "../../spec/control/Event.ts"
import type { CircuitStatus, StreamStatus } from "../../spec/control/Statuses.ts"
import type { NsEntry } from "../../spec/document/StatusEntry.ts"

/** A tor's state at one moment. */
export interface TorView {
  /** By id. */
  readonly circuits: ReadonlyMap<string, CircuitStatus>
  /** By id. */
  readonly streams: ReadonlyMap<string, StreamStatus>
  /** By fingerprint. */
  readonly relays: ReadonlyMap<string, NsEntry>
}

export type Name = "CIRC" | "CIRC_MINOR" | "STREAM" | "NS" | "NEWCONSENSUS"

/** The events that `step` takes. */
export const NAMES: ReadonlyArray<Name> = ["CIRC", "CIRC_MINOR", "STREAM", "NS", "NEWCONSENSUS"]

const byFingerprint = (entries: ReadonlyArray<NsEntry>): Map<string, NsEntry> =>
  new Map(entries.map((entry) => [entry.fingerprint, entry]))

/** The view that tor's lists give. */
export const make = (
  circuits: ReadonlyArray<CircuitStatus>,
  streams: ReadonlyArray<StreamStatus>,
  relays: ReadonlyArray<NsEntry>,
): TorView => ({
  circuits: new Map(circuits.map((circuit) => [circuit.id, circuit])),
  streams: new Map(streams.map((stream) => [stream.id, stream])),
  relays: byFingerprint(relays),
})

/** Whether this is the last that tor says of a circuit or stream, but for a CLOSED after a FAILED. */
export const hasEnded = ({ status }: { readonly status: string }): boolean =>
  status === "CLOSED" || status === "FAILED"

const put = <A extends CircuitStatus | StreamStatus>(
  items: ReadonlyMap<string, A>,
  item: A,
): Map<string, A> => {
  const next = new Map(items).set(item.id, item)
  if (hasEnded(item)) next.delete(item.id)
  return next
}

/** A stream after an event. Tor tells its source and purpose only when it is new. */
export const streamAfter = (
  known: StreamStatus | undefined,
  { _tag, ...event }: EventOf<"STREAM">,
): StreamStatus => ({
  ...event,
  // XON and XOFF pause a stream that is open.
  status: /^XO(N|FF)_/.test(event.status) ? "SUCCEEDED" : event.status,
  // A DETACHED names the circuit that was left.
  circuitId: event.status === "DETACHED" ? undefined : event.circuitId,
  sourceAddress: event.sourceAddress ?? known?.sourceAddress,
  purpose: event.purpose ?? known?.purpose,
})

/** The view after an event. The earlier view is left as it was. */
export const step = (view: TorView, event: EventOf<Name>): TorView => {
  switch (event._tag) {
    case "CIRC": {
      const { _tag, ...circuit } = event
      return { ...view, circuits: put(view.circuits, circuit) }
    }
    case "CIRC_MINOR": {
      const { _tag, change, oldPurpose, oldOnionState, oldCreated, ...details } = event
      const known = view.circuits.get(event.id)
      return known ? { ...view, circuits: put(view.circuits, { ...known, ...details }) } : view
    }
    case "STREAM":
      return { ...view, streams: put(view.streams, streamAfter(view.streams.get(event.id), event)) }
    case "NS":
      return { ...view, relays: new Map([...view.relays, ...byFingerprint(event.entries)]) }
    case "NEWCONSENSUS":
      return { ...view, relays: byFingerprint(event.entries) }
  }
}
