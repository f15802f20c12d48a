/** A tap on what the machines do, for the simulator's trace and the demo. It sees secrets: nothing else sets one. */
import * as Context from "effect/Context"
import type { Cell } from "../../spec/Cell.ts"
import type { RelayMessage } from "../../spec/RelayMessage.ts"

/** `peer` is the fingerprint at the other end of a link, unless that is a client. */
export type TraceEvent =
  /** A cell on a link, as it is on the wire. */
  | {
      readonly _tag: "Cell"
      readonly direction: "sent" | "received"
      readonly peer: string | undefined
      readonly cell: Cell
    }
  /** A relay message in the clear, at the end that sealed or opened it. `hop` counts from 0, at a client. */
  | {
      readonly _tag: "Message"
      readonly direction: "sent" | "received"
      readonly circuitId: number
      readonly hop: number | undefined
      readonly message: RelayMessage
    }
  | {
      readonly _tag: "State"
      readonly machine: "link" | "circuit" | "stream"
      /** The peer, the circuit id, or `circuit/stream`. */
      readonly id: string
      readonly state: string
      readonly detail?: string | undefined
    }

/** Called as things happen. Byte strings change in place afterwards, so a tap that keeps them copies them. */
export class Trace extends Context.Tag("effect-tor/Trace")<Trace, (event: TraceEvent) => void>() {}
