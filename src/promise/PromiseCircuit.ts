/** A circuit of one's own, for callers who use promises. */
import type { Duplex } from "node:stream"
import type { TorCircuit } from "../runtime/client/OwnCircuit.ts"
import { signalOf } from "../runtime/node/http/FetchInput.ts"
import type { Cell } from "../spec/Cell.ts"
import { type Abortable, openDuplex, type TorConnector } from "./PromiseConnector.ts"
import { type Closable, closable, type Session } from "./Session.ts"

/** A circuit that is shared with nothing and never retried. `isolation` has no meaning on it. */
export interface Circuit extends Pick<TorConnector, "fetch" | "connect" | "resolve" | "reverse">, Closable {
  /** The id in status events. */
  readonly id: number
  /** The id in its cells. */
  readonly circuitId: number
  /** The fingerprints of its hops. */
  path(): ReadonlyArray<string>
  /** Adds the relay with this fingerprint, or else a random exit. */
  extend(fingerprint?: string): Promise<void>
  /** A stream to the last hop's directory cache, which speaks HTTP/1.0. */
  directory(): Promise<Duplex>
  /** Resolves, with the reason, when the circuit ends. */
  readonly closed: Promise<Error>
  /** The link under the circuit, which other circuits share. For research. */
  readonly link: {
    readonly version: number
    /** The cells that arrive once iteration has begun, relay cells still encrypted. */
    cells(options?: Abortable): AsyncIterableIterator<Cell>
    /** Sends a cell past every machine. A wrong one can close the link or tell the guard who you are. */
    dangerouslySend(cell: Cell): Promise<void>
  }
}

/** `close` ends the circuit's Scope. */
export const make = <R>(session: Session<R>, circuit: TorCircuit, close: () => Promise<void>): Circuit => {
  let closed: Promise<Error> | undefined
  return {
    id: circuit.id,
    circuitId: circuit.circuitId,
    path: circuit.path,
    extend: (fingerprint) => session.run(circuit.extend(fingerprint)),
    fetch: (input, options) => session.run(circuit.fetch(input, options), signalOf(input, options)),
    connect: (host, port, options) => openDuplex(session, circuit, host, port, options),
    resolve: (name, options) => session.run(circuit.resolve(name), options?.signal),
    reverse: (address, options) => session.run(circuit.reverse(address), options?.signal),
    directory: () => openDuplex(session, { connect: () => circuit.directory }, "", 0),
    // The wait begins only when it is asked for: in a simulation, any wait makes time pass.
    get closed() {
      return (closed ??= session.run(circuit.closed).catch((error: Error) => error))
    },
    link: {
      version: circuit.link.version,
      cells: (options) => session.iterate(circuit.link.cells, options?.signal),
      dangerouslySend: (cell) => session.run(circuit.link.dangerouslySend(cell)),
    },
    ...closable(close),
  }
}
