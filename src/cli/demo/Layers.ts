/** Follows one cell from the client to the exit, and keeps it as each hop saw it. */
import type { TraceEvent } from "../../runtime/services/Trace.ts"
import * as Bytes from "../../spec/Bytes.ts"

const SHOWN_BYTES = 16

export interface Layers {
  readonly atClient: (event: TraceEvent) => void
  readonly atRelay: (event: TraceEvent) => void
  /** The first DATA cell for a third hop: as it left the client, and after each hop. */
  readonly stages: () => ReadonlyArray<Uint8Array>
}

const bodyOf = (event: TraceEvent, direction: "sent" | "received"): Uint8Array | undefined =>
  event._tag === "Cell" && event.direction === direction && "body" in event.cell ? event.cell.body : undefined

export const watch = (): Layers => {
  const stages: Array<Uint8Array> = []
  let sealed = false
  return {
    atClient: (event) => {
      if (event._tag === "Message" && event.direction === "sent" && event.hop === 2)
        sealed ||= event.message._tag === "Data"
      const body = bodyOf(event, "sent")
      if (body && sealed && stages.length === 0) stages.push(Bytes.copy(body))
    },
    // A relay takes its layer off in place, so the bytes that it received become the next stage.
    atRelay: (event) => {
      const [body, last] = [bodyOf(event, "received"), stages.at(-1)]
      if (body && last && Bytes.equal(body, last)) stages.push(body)
    },
    stages: () => stages,
  }
}

/** The header of a cell under Counter Galois Onion, with its tag cut short, and what follows it as text. */
export const dump = (body: Uint8Array): string => {
  const hex = (from: number, to: number): string => Bytes.toHex(body.subarray(from, to)).toLowerCase()
  const text = Bytes.toLatin1(body.subarray(21, 21 + SHOWN_BYTES)).replace(/[^ -~]/g, ".")
  return `${hex(0, 4)}.. ${hex(16, 17)} ${hex(17, 19)} ${hex(19, 21)}  ${text}`
}
