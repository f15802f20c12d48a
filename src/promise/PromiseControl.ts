/** A controller for callers who use promises. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type { TorView } from "../protocol/control/View.ts"
import type { Commands, ConnectOptions, Controller } from "../runtime/control/Controller.ts"
import type { Placement } from "../runtime/control/Live.ts"
import type { Promised } from "../runtime/control/Methods.ts"
import type { OnionClientCommands } from "../runtime/control/OnionClients.ts"
import type { EphemeralOnionOptions, HostedOnion, OnionOnDiskOptions } from "../runtime/control/Onions.ts"
import type { ThroughOptions } from "../runtime/control/SocksConnector.ts"
import type * as NodeControl from "../runtime/node/control/NodeControl.ts"
import { known } from "../runtime/node/OptionNames.ts"
import * as Logs from "../runtime/node/process/Logs.ts"
import type { EventName, EventOf } from "../spec/control/Event.ts"
import type { StreamStatus } from "../spec/control/Statuses.ts"
import type { Open } from "../spec/control/Words.ts"
import * as PromiseConnector from "./PromiseConnector.ts"
import * as Session from "./Session.ts"

/** Most who import the promise entry point never control a tor. */
const load = (): Promise<typeof NodeControl> => import("../runtime/node/control/NodeControl.ts")

type Closable = Session.Closable

/** Events for one `for await` loop. Leaving the loop closes the subscription too. */
export interface ControlSubscription<A> extends AsyncIterable<A>, Closable {}

/** A tor's state, kept current. A loop over it gets the current view, then later ones, skipping to the latest. */
export interface TorWatch extends AsyncIterable<TorView>, Closable {
  current(): Promise<TorView>
}

/** Ways to reach hosts through a C tor: the same as `createTor` gives. */
export interface TorControllerClient extends PromiseConnector.TorConnector, Closable {
  /** Resolves once later requests share nothing with earlier ones. Tor does this for every isolation key at once. */
  newIdentity(isolation?: string): Promise<void>
}

/** A connection to a C tor. Closing it closes all that it gave out, and stops a tor that it launched. */
export interface TorController extends Promised<Commands>, Promised<OnionClientCommands<string>>, Closable {
  /** The events with these names, from the moment that this resolves. Subscriptions add up. */
  subscribe<Name extends Open<EventName>>(
    ...names: ReadonlyArray<Name>
  ): Promise<ControlSubscription<EventOf<Name>>>
  /** Keeps a view of tor's circuits, streams and relays. */
  watch(): Promise<TorWatch>
  /** Has `choose` place each new stream. If it throws, that stream is closed. */
  placeStreams(choose: (stream: StreamStatus) => Placement | Promise<Placement>): Promise<Closable>
  /** Starts an onion service in tor's memory. Closing it removes it, unless it is detached. */
  hostOnion(options: EphemeralOnionOptions<string>): Promise<HostedOnion<string> & Closable>
  /** Starts an onion service whose keys are in a folder. Closing it removes it, unless it is detached. */
  hostOnionOnDisk(options: OnionOnDiskOptions): Promise<HostedOnion<never> & Closable>
  /** Gives tor a client's key. Closing puts back the one that it had. */
  useOnionClientKey(address: string, key: string): Promise<Closable>
  /** A client that goes through this tor's SOCKS port. */
  client(options?: ThroughOptions): Promise<TorControllerClient>
  /** Resolves, with the reason, when the connection ends. */
  readonly closed: Promise<Error>
}

/** A Session with nothing in it but what the Effect opens. */
const startWith = async <A, E>(
  effect: Effect.Effect<A, E, Scope.Scope>,
  signal?: AbortSignal,
): Promise<readonly [Session.Session<never>, A]> => {
  const logs = Logs.layerTo((line) => process.stderr.write(`${line}\n`), "warning")
  const session = await Session.start(logs, signal)
  try {
    return [session, await session.run(effect, signal)]
  } catch (error) {
    await session.close()
    throw error
  }
}

const wrap = ([session, controller]: readonly [Session.Session<never>, Controller]): TorController => {
  const {
    subscribe,
    watch,
    placeStreams,
    hostOnion,
    hostOnionOnDisk,
    useOnionClientKey,
    client,
    closed,
    ...commands
  } = controller
  const promised = Object.fromEntries(
    Object.entries(commands).map(
      ([name, method]: [string, (...args: Array<never>) => Effect.Effect<unknown, unknown>]) => [
        name,
        (...args: Array<never>) => session.run(Effect.suspend(() => method(...args))),
      ],
    ),
  ) as Promised<Commands & OnionClientCommands<string>>
  const open = async <A, B extends object>(
    effect: Effect.Effect<A, unknown, Scope.Scope>,
    adapt: (value: A, close: () => Promise<void>) => B | Promise<B>,
  ): Promise<B & Closable> => {
    const { value, close } = await session.open(effect)
    return { ...(await adapt(value, close)), ...Session.closable(close) }
  }
  const nothing = (): object => ({})

  return {
    ...promised,
    addOnionClientKey: (address, key, options) =>
      session.run(commands.addOnionClientKey(address, Redacted.make(key), options)),
    onionClientKeys: async (address) =>
      (await session.run(commands.onionClientKeys(address))).map((held) => ({
        ...held,
        key: Redacted.value(held.key),
      })),
    subscribe: (...names) =>
      open(subscribe(...names), (events, close) => ({
        async *[Symbol.asyncIterator]() {
          try {
            yield* session.iterate(events)
          } finally {
            await close()
          }
        },
      })),
    watch: () =>
      open(watch(), ({ current, changes }) => ({
        current: () => session.run(current),
        [Symbol.asyncIterator]: () => session.iterate(changes),
      })),
    placeStreams: (choose) =>
      open(
        placeStreams((stream) => Effect.promise(async () => choose(stream))),
        nothing,
      ),
    hostOnion: ({ key, ...options }) =>
      open(hostOnion({ ...options, key: key === undefined ? undefined : Redacted.make(key) }), (hosted) => ({
        address: hosted.address,
        key: hosted.key && Redacted.value(hosted.key),
      })),
    hostOnionOnDisk: (options) => open(hostOnionOnDisk(options), (hosted) => hosted),
    useOnionClientKey: (address, key) => open(useOnionClientKey(address, Redacted.make(key)), nothing),
    client: (options) =>
      open(
        // A Session of its own, so that its sockets and proxies end when it closes.
        Effect.zip(
          client(options),
          Effect.acquireRelease(
            Effect.promise(() => Session.start(Layer.empty)),
            (own) => Effect.promise(own.close),
          ),
        ),
        async ([through, own]) => ({
          ...(await PromiseConnector.make(own, through)),
          newIdentity: () => own.run(through.newIdentity()),
        }),
      ),
    closed: Effect.runPromise(closed),
    ...Session.closable(session.close),
  }
}

/** Where a tor is, and how to get in. A function for `password` is called only if one is needed. */
export interface ConnectControllerOptions
  extends ConnectOptions<string | (() => string | Promise<string>)>, PromiseConnector.Abortable {}

/** Connects to a running C tor and authenticates. */
export const connectController = async (given: ConnectControllerOptions = {}): Promise<TorController> => {
  const { connect, CONNECT_OPTIONS } = await load()
  const { password, signal, ...options } = known("connectController", given, {
    ...CONNECT_OPTIONS,
    signal: true,
  })
  const ask = Effect.tryPromise({
    try: async () => Redacted.make(typeof password === "function" ? await password() : password!),
    catch: (cause) => (cause instanceof Error ? cause : new Error(String(cause))),
  })
  return wrap(
    await startWith(connect({ ...options, password: password === undefined ? undefined : ask }), signal),
  )
}

/** Starts a C tor, waits until it has bootstrapped, and controls it. It ends on `close`, or when we die. */
export const launchTor = async (
  given: NodeControl.LaunchOptions & PromiseConnector.Abortable = {},
): Promise<TorController> => {
  const { launch, LAUNCH_OPTIONS } = await load()
  const { signal, ...options } = known("launchTor", given, { ...LAUNCH_OPTIONS, signal: true })
  return wrap(await startWith(launch(options), signal))
}
