/**
 * How a stem's progress is reported. It makes no event until it is taken, and then those of a circuit that was
 * built whole. So the path of a `built` event is always complete.
 */
import type { CipherName } from "../../protocol/relay-crypto/RelayCipher.ts"
import type { TorError } from "../errors.ts"
import type { CircuitRecord } from "./Registry.ts"

export interface StemRecord extends CircuitRecord {
  /** It is being given its purpose. One of the next two follows. */
  readonly lengthening: () => void
  readonly lengthened: (duration: number, cipher: CipherName) => void
  /** `error` is unset if it was abandoned. */
  readonly notLengthened: (error: TorError | undefined) => void
}

export const make = (record: CircuitRecord, isTaken: () => boolean): StemRecord => {
  let phase: "stem" | "lengthening" | "whole" = "stem"
  let took = 0
  return {
    ...record,
    built: (duration) => void (took = duration),
    failed: (error) => {
      if (phase === "stem") record.failed(isTaken() ? error : undefined)
    },
    closed: (error) => {
      if (phase === "stem") record.failed()
      else if (phase === "whole") record.closed(error)
    },
    lengthening: () => void (phase = "lengthening"),
    lengthened: (duration, cipher) => {
      phase = "whole"
      record.built(took + duration, cipher)
    },
    notLengthened: record.failed,
  }
}
