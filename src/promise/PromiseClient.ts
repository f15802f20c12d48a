/** The client for callers who use promises. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { identity } from "effect/Function"
import * as Stream from "effect/Stream"
import type { Relay } from "../protocol/path/Relay.ts"
import { CIRCUIT_OPTIONS, RELAY_FILTERS } from "../runtime/client/OptionNames.ts"
import { asOptions } from "../runtime/client/Options.ts"
import type { CircuitOptions } from "../runtime/client/OwnCircuit.ts"
import type { RelayFilter } from "../runtime/client/RelayList.ts"
import type { StatusEvent } from "../runtime/client/Status.ts"
import type { Progress } from "../runtime/directory/Progress.ts"
import type { CircuitInfo } from "../runtime/io/CircuitOf.ts"
import { known } from "../runtime/node/OptionNames.ts"
import { TorClient } from "../runtime/TorClient.ts"
import * as PromiseCircuit from "./PromiseCircuit.ts"
import * as PromiseConnector from "./PromiseConnector.ts"
import type { Abortable, TorConnector } from "./PromiseConnector.ts"
import * as PromiseOnion from "./PromiseOnion.ts"
import { type Closable, closable, type Session } from "./Session.ts"

/** How to wait for the bootstrap. */
export interface ReadyOptions extends Abortable {
  /** Called at each step. */
  readonly onProgress?: ((progress: Progress) => void) | undefined
}

/** A Tor client. Until it is closed it keeps the process alive. */
export interface Tor extends TorConnector, PromiseOnion.PromiseOnionMethods, Closable {
  /** Waits until the directory is verified and usable. Every request does so by itself. */
  ready(options?: ReadyOptions): Promise<void>
  /** What happens once iteration has begun, until the client closes. */
  events(options?: Abortable): AsyncIterableIterator<StatusEvent>
  /** The relays of the current consensus. */
  relays(filter?: RelayFilter): Promise<ReadonlyArray<Relay>>
  /** Builds a circuit of one's own. */
  circuit(options?: CircuitOptions & Abortable): Promise<PromiseCircuit.Circuit>
  /** The circuit that carries a Response of `fetch`, a stream in any form, or a message of `node:http`. */
  circuitOf(subject: object): CircuitInfo | undefined
  /** Later requests, with this isolation key or else with any, share nothing with earlier ones. Open streams go on. */
  newIdentity(isolation?: string): Promise<void>
}

/** A fingerprint in their place must not give a random circuit. */
const asObject = <A>(name: string, options: A): A => Either.getOrThrowWith(asOptions(name, options), identity)

/** The client of a session, which it closes with itself. It does not wait for the bootstrap. */
export const fromSession = async (session: Session<TorClient>): Promise<Tor> => {
  const client = await session.run(TorClient)
  return {
    ...(await PromiseConnector.make(session, client)),
    ...PromiseOnion.make(session, client),
    ready: ({ onProgress, signal } = {}) => {
      const report = onProgress
        ? Stream.runForEach(client.progress, (step) => Effect.sync(() => onProgress(step)))
        : Effect.void
      return session.run(Effect.zipRight(report, client.ready), signal)
    },
    events: (options) => session.iterate(client.events, options?.signal),
    relays: async (filter = {}) =>
      session.run(client.relays(known("relays", asObject("The filter", filter), RELAY_FILTERS))),
    circuit: async (given = {}) => {
      const { signal, ...options } = known("circuit", asObject("A circuit's options", given), {
        ...CIRCUIT_OPTIONS,
        signal: true,
      })
      const { value, close } = await session.open(client.circuit(options), signal)
      return PromiseCircuit.make(session, value, close)
    },
    circuitOf: client.circuitOf,
    newIdentity: (isolation) => session.run(client.newIdentity(isolation)),
    ...closable(session.close),
  }
}
