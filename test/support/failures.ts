/** Failures as the machines see them. */
import type { Failure } from "../../src/protocol/Failure.ts"

const failure = (_tag: string, reason?: string): Failure => ({
  _tag,
  reason,
  origin: "network",
  retryable: true,
})

export const refused = (reason: string) => failure("StreamError", reason)
export const SILENCE = failure("TimeoutError")
export const NO_LINK = failure("LinkError", "unreachable")
export const LINK_LOST = failure("CircuitError", "linkLost")
export const DESTROYED = failure("CircuitError", "destroyed")
export const VIOLATED = failure("CircuitError", "protocol")
export const RESOURCELIMIT = failure("CircuitError", "resourceLimit")
