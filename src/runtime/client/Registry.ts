/**
 * The circuits that a client's builder makes and the streams of its `connect`, by the ids that it gives them.
 * Their events come from here alone. The directory's circuits, and streams on a circuit of one's own, have none.
 */
import type { CipherName } from "../../protocol/relay-crypto/RelayCipher.ts"
import type { HopTarget } from "../../protocol/Target.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { TorError } from "../errors.ts"
import type { Status, StatusEvent } from "./Status.ts"

type Without<Tag, Keys extends string> = Omit<Extract<StatusEvent, { readonly _tag: Tag }>, Keys>

/** The latest event of each, or what is known before the first. */
export type CircuitEntry = Without<"Circuit", "state"> & { readonly state: "launched" | "built" }
export type StreamEntry = Without<"Stream", "state"> & { readonly state: "new" | "retrying" | "connected" }

/** How one circuit's progress is reported. */
export interface CircuitRecord {
  readonly id: number
  /** The hops have been chosen, or chosen anew. */
  readonly chose: (path: ReadonlyArray<HopTarget>) => void
  readonly built: (duration: number, cipher: CipherName) => void
  /** Each of these removes it. `error` is unset if the circuit was abandoned, or closed normally. */
  readonly failed: (error?: TorError) => void
  readonly closed: (error: TorError | undefined) => void
}

/** How one stream's progress is reported. */
export interface StreamRecord {
  readonly id: number
  readonly retrying: (error: TorError) => void
  readonly connected: (circuit: number) => void
  /** Each of these removes it. One that was given up, with no error and no circuit, makes no event. */
  readonly failed: (error?: TorError) => void
  readonly closed: () => void
}

export interface Registry {
  /** `conflux` is the set of which it is to be a leg. */
  readonly addCircuit: (conflux?: number) => CircuitRecord
  readonly addStream: (about: Pick<StreamEntry, "label" | "destination">) => StreamRecord
  /** Those that have not ended, oldest first. */
  readonly circuits: () => ReadonlyArray<CircuitEntry>
  readonly streams: () => ReadonlyArray<StreamEntry>
}

export const make = ({ emit }: Pick<Status, "emit">): Registry => {
  const circuits = new Map<number, CircuitEntry>()
  const streams = new Map<number, StreamEntry>()
  const lastId = { circuit: 0, stream: 0 }

  const addCircuit = (conflux?: number): CircuitRecord => {
    const id = ++lastId.circuit
    let entry: CircuitEntry = {
      _tag: "Circuit",
      id,
      state: "launched",
      path: [],
      ...(conflux !== undefined && { conflux }),
    }
    circuits.set(id, entry)
    const update = (change: Partial<CircuitEntry>): void => {
      entry = { ...entry, ...change }
      if (circuits.has(id)) circuits.set(id, entry)
    }
    return {
      id,
      chose: (path) => update({ path: path.map(({ rsaIdentity }) => Bytes.toHex(rsaIdentity)) }),
      built: (duration, cipher) => (
        update({ state: "built", cipher }),
        emit({ ...entry, state: "built", duration })
      ),
      failed: (error) => {
        if (circuits.delete(id) && error) emit({ ...entry, state: "failed", reason: error.message })
      },
      closed: (error) => {
        if (circuits.delete(id)) emit({ ...entry, state: "closed", reason: error?.message })
      },
    }
  }

  const addStream: Registry["addStream"] = ({ destination, label }) => {
    const id = ++lastId.stream
    const about = { _tag: "Stream", id, circuit: undefined, label, destination, reason: undefined } as const
    streams.set(id, { ...about, state: "new" })
    const move = (entry: StreamEntry & StatusEvent): void => {
      if (!streams.has(id)) return
      streams.set(id, entry)
      emit(entry)
    }
    return {
      id,
      retrying: ({ message }) => move({ ...about, state: "retrying", reason: message }),
      connected: (circuit) => move({ ...about, state: "connected", circuit }),
      failed: (error) => {
        if (streams.delete(id) && error) emit({ ...about, state: "failed", reason: error.message })
      },
      closed: () => {
        const circuit = streams.get(id)?.circuit
        if (streams.delete(id) && circuit !== undefined) emit({ ...about, state: "closed", circuit })
      },
    }
  }

  return {
    addCircuit,
    addStream,
    circuits: () => [...circuits.values()],
    streams: () => [...streams.values()],
  }
}
