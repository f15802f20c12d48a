/** A circuit that the builder has made, and what users are told of it. */
import * as Bytes from "../../spec/Bytes.ts"
import type { ClientCircuit } from "../circuit/ClientCircuit.ts"
import type { CircuitInfo } from "../io/CircuitOf.ts"

/** A built circuit. `id` is the one in status events. */
export interface Built extends ClientCircuit {
  readonly id: number
  /** If it is a leg of a conflux set: all legs that the set has now. */
  readonly legs?: ReadonlyArray<Built> | undefined
}

const pathOf = ({ hops }: Built): ReadonlyArray<string> =>
  hops.flatMap(({ target }) => (target ? [Bytes.toHex(target.rsaIdentity)] : []))

/** What `circuitOf` tells of a stream on this circuit. */
export const describe = (circuit: Built, hasExit: boolean, stream?: number): CircuitInfo => {
  const { hops, id, legs } = circuit
  const path = pathOf(circuit)
  return {
    id,
    path,
    exit: hasExit ? path.at(-1) : undefined,
    cipher: hops.at(-1)!.cipher,
    stream,
    ...(legs && { legs: legs.map((leg) => ({ id: leg.id, path: pathOf(leg) })) }),
  }
}
