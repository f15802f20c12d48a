/** Which circuit carried a stream. Each wrapper of a stream passes the answer on, up to the Response. */

/** The circuit under a response or a socket. */
export interface CircuitInfo {
  /** The id in `Circuit` events. */
  readonly id: number
  /** The fingerprints of its hops. To an onion service, they end at the rendezvous point. */
  readonly path: ReadonlyArray<string>
  /** The fingerprint of its exit. A circuit to an onion service has none. */
  readonly exit: string | undefined
  /** The relay cipher of its last hop: Counter Galois Onion, or the original. */
  readonly cipher: "cgo" | "tor1"
  /** If the stream is on a conflux set: each circuit that carries it, this one among them. All end at one exit. */
  readonly legs?: ReadonlyArray<{ readonly id: number; readonly path: ReadonlyArray<string> }> | undefined
  /** The id in `Stream` events. A stream on a circuit of one's own has none. */
  readonly stream: number | undefined
}

/** A property, not a WeakMap, so that a Connection keeps it when it is spread into another. */
const CIRCUIT = Symbol("circuit")

interface Subject {
  readonly [CIRCUIT]?: () => CircuitInfo | undefined
  /** A response of `node:http` names its request, and a request its socket. */
  readonly req?: Subject | null
  readonly socket?: Subject | null
}

/** Has `circuitOf(subject)` ask `find`. */
export const withCircuit = <A extends object>(subject: A, find: () => CircuitInfo | undefined): A =>
  Object.assign(subject, { [CIRCUIT]: find })

/** Gives `undefined` for what did not go through a client, or has not been connected yet. */
export const circuitOf = (subject: object | null | undefined): CircuitInfo | undefined => {
  const it: Subject | null | undefined = subject
  return (it?.[CIRCUIT] ?? (it?.req ?? it)?.socket?.[CIRCUIT])?.()
}
