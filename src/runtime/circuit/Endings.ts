/** The errors with which a client's circuit ends. */
import type * as Circuit from "../../protocol/circuit/Circuit.ts"
import { CircuitError, ClosedError, type TorError } from "../errors.ts"

/** The error for a first hop that answers CREATE with DESTROY RESOURCELIMIT. */
export const resourceLimit = (): CircuitError =>
  new CircuitError({
    reason: "resourceLimit",
    message:
      "The guard refuses new circuits (RESOURCELIMIT): it is overloaded, or it has banned this address for an hour or more for making too many.",
  })

/** `hops` is how many the circuit had. */
export const errorOf = (ending: Circuit.Ending, hops: number): TorError => {
  switch (ending._tag) {
    case "Requested":
      return new ClosedError({ message: "The circuit is closed." })
    case "Destroyed":
      return hops === 0 && ending.reason === "RESOURCELIMIT"
        ? resourceLimit()
        : new CircuitError({ reason: "destroyed", message: `A relay closed the circuit (${ending.reason}).` })
    case "Violation":
      return new CircuitError({
        reason: "protocol",
        message: `The circuit was closed because ${ending.problem}.`,
      })
  }
}
