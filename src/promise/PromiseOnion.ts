/** Onion services for callers who use promises. */
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import * as Record from "effect/Record"
import * as Redacted from "effect/Redacted"
import type { Site } from "../runtime/io/Visit.ts"
import * as ClientKeyPairs from "../runtime/node/onion/ClientKeyPairs.ts"
import { socketHandler, type SocketListener, type SocketServer } from "../runtime/node/onion/Handlers.ts"
import * as KeyFolders from "../runtime/node/onion/KeyFolders.ts"
import type { OnionClientKeyPair, OnionMethods } from "../runtime/onion/Onions.ts"
import type { OnionStatus } from "../runtime/onion/service/OnionService.ts"
import * as PortMistakes from "../runtime/onion/service/PortMistakes.ts"
import type { OnionServiceOptions, OnionSettings } from "../runtime/onion/service/ServiceOptions.ts"
import type { SocketAddress } from "../runtime/services/Network.ts"
import type { Abortable } from "./PromiseConnector.ts"
import { type Closable, closable, type Session } from "./Session.ts"

/** An onion service to host. */
export interface HostOnionOptions extends OnionSettings, Abortable {
  /** For each port, `{ http: listener }`, `{ fetch: handler }`, a server, a listener for sockets, or where to forward: `{ address, port }`, `{ path }`, `"IP:PORT"` or `"unix:PATH"`. */
  readonly ports: Readonly<Record<number, Site | SocketServer | SocketListener | SocketAddress | string>>
  /** An `ED25519-V3:` blob, which fixes the address. By default the service gets a new one. */
  readonly key?: string | undefined
  /** A HiddenServiceDir, which keeps the key and the clients. A service that was private stays so, unless `public` is set. */
  readonly dir?: string | undefined
}

/** An onion service that is being hosted, until it or the client is closed. */
export interface HostedOnionService extends Closable {
  /** With `.onion`. */
  readonly address: string
  /** The `ED25519-V3:` blob. Whoever has it can host the address. */
  exportKey(): string
  status(): Promise<OnionStatus>
  /** Waits until clients can fetch the latest descriptor and be introduced, for five minutes at most. */
  reachable(options?: Abortable): Promise<void>
  /** Replaces the authorized clients, with `undefined` for anyone, also in `dir`, and waits as `reachable` does. */
  setAuthorizedClients(keys: ReadonlyArray<string> | undefined): Promise<void>
}

/** What a client offers for onion services, beyond connecting to them. Client keys are X25519, in base32. */
export interface PromiseOnionMethods {
  /** Hosts a service. Unless `wait` is `false`, it resolves once the service can be reached. */
  hostOnion(options: HostOnionOptions): Promise<HostedOnionService>
  /** Makes a new client key. */
  generateOnionClientKey(): Promise<OnionClientKeyPair<string>>
  /** Uses this private key for the service from now on. It is kept in memory only. */
  addOnionClientKey(address: string, key: string): Promise<void>
  /** Forgets the key and what was learnt with it. Open streams go on. */
  removeOnionClientKey(address: string): Promise<void>
  /** Uses this key until the result is closed, and then the one from before. */
  useOnionClientKey(address: string, key: string): Promise<Closable>
}

/** A framework's app may look like either. It is left for the client to refuse. */
const takesSockets = (target: HostOnionOptions["ports"][number]): target is SocketServer | SocketListener =>
  (typeof target === "function" || hasProperty(target, "emit")) && !PortMistakes.correctionOf(target)

const optionsOf = ({ dir, key: blob, ports, ...settings }: HostOnionOptions) =>
  Effect.gen(function* () {
    const key = blob === undefined ? undefined : Redacted.make(String(blob))
    const hasClients = Array.isArray(settings.authorizedClients)
    const { dangerouslyNonAnonymous } = settings
    const stored =
      dir === undefined
        ? undefined
        : yield* KeyFolders.open(dir, { key, hasClients, dangerouslyNonAnonymous })
    const options: OnionServiceOptions = {
      ...settings,
      key: stored?.key ?? key,
      authorizedClients: settings.authorizedClients ?? undefined,
      access: stored?.access,
      onionbalanceFrontends: settings.onionbalanceFrontends ?? stored?.onionbalanceFrontends,
      ports: Record.map({ ...ports }, (target) => (takesSockets(target) ? socketHandler(target) : target)),
    }
    return options
  })

const inTheClear = ({ privateKey, publicKey }: OnionClientKeyPair): OnionClientKeyPair<string> => ({
  publicKey,
  privateKey: Redacted.value(privateKey),
})

/** Makes a key for a private onion service, with no client and no network. The service is given the public half. */
export const generateOnionClientKey = (): Promise<OnionClientKeyPair<string>> =>
  Effect.runPromise(ClientKeyPairs.generateOnionClientKey).then(inTheClear)

export const make = <R>(session: Session<R>, client: OnionMethods): PromiseOnionMethods => ({
  hostOnion: async ({ signal, ...options }) => {
    const { close, value: service } = await session.open(
      Effect.flatMap(optionsOf(options), client.hostOnion),
      signal,
    )
    return {
      address: service.address,
      exportKey: () => Redacted.value(service.key),
      status: () => session.run(service.status),
      reachable: (waiting) => session.run(service.reachable, waiting?.signal),
      setAuthorizedClients: (keys) => session.run(service.setAuthorizedClients(keys)),
      ...closable(close),
    }
  },
  generateOnionClientKey: () => session.run(client.generateOnionClientKey).then(inTheClear),
  addOnionClientKey: (address, key) =>
    session.run(client.addOnionClientKey(address, Redacted.make(String(key)))),
  removeOnionClientKey: (address) => session.run(client.removeOnionClientKey(address)),
  useOnionClientKey: async (address, key) =>
    closable((await session.open(client.useOnionClientKey(address, Redacted.make(String(key))))).close),
})
