/**
 * How an attempt failed, in as much detail as a machine needs to decide what comes next. Each of the
 * runtime's errors has these fields.
 */

export interface Failure {
  /** The kind of error, such as `StreamError`. */
  readonly _tag: string
  readonly reason?: string | number
  readonly origin: "local" | "network" | "destination"
  readonly retryable: boolean
}

const ofCircuit =
  (...reasons: ReadonlyArray<Failure["reason"]>) =>
  ({ _tag, reason }: Failure): boolean =>
    _tag === "CircuitError" && reasons.includes(reason)

/** Whether a hop ended the circuit, by sending DESTROY or TRUNCATED or by breaking the protocol. */
export const isCut: (failure: Failure) => boolean = ofCircuit("destroyed", "protocol")

/** Whether the first hop answered CREATE with DESTROY RESOURCELIMIT. */
export const isResourceLimit: (failure: Failure) => boolean = ofCircuit("resourceLimit")

/** Whether the link failed. No relay has then asked to end the circuit. */
export const isLinkLost = (failure: Failure): boolean =>
  failure._tag === "LinkError" || ofCircuit("linkLost")(failure)
