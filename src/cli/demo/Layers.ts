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

/** The start of a cell in hexadecimal, and what follows its header as text. */
export const dump = (body: Uint8Array): string => {
  const hex = Bytes.toHex(body.subarray(0, 11)).toLowerCase()
  const fields = [hex.slice(0, 2), hex.slice(2, 6), hex.slice(6, 10), hex.slice(10, 18), hex.slice(18)]
  return `${fields.join(" ")}  ${Bytes.toLatin1(body.subarray(11, 11 + SHOWN_BYTES)).replace(/[^ -~]/g, ".")}`
}
