/** A circuit that the user builds and holds: shared with nothing, never retried, and open to inspection. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { cellFormat } from "../../protocol/link/Framing.ts"
import * as Path from "../../protocol/path/Path.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Cell } from "../../spec/Cell.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import type { Channel } from "../channel/Channel.ts"
import type { Outgoing } from "../circuit/Tunnel.ts"
import { InputError, TimeoutError, type TorError } from "../errors.ts"
import { withCircuit } from "../io/CircuitOf.ts"
import type { Connection } from "../io/Connection.ts"
import type { Connector } from "../io/Connector.ts"
import type { Fetch } from "../services/Http.ts"
import { type Built, describe } from "./Built.ts"
import { chosen } from "./Plan.ts"
import type { Core } from "./Core.ts"
import * as Destination from "./Destination.ts"
import * as ExitRequests from "./ExitRequests.ts"
import { asText, inRange, MAX_HOPS } from "./Options.ts"
import * as OwnPath from "./OwnPath.ts"
import * as Retry from "./Retry.ts"

export type { CircuitOptions } from "./OwnPath.ts"

/** A reader of raw cells that falls this far behind loses the oldest. */
const CELL_BUFFER = 16_384

/** The link under a circuit, which other circuits share. For research. */
export interface RawLink {
  /** The link protocol's version. */
  readonly version: number
  /** The cells that arrive from now on, relay cells still encrypted. It ends with the link. */
  readonly cells: Stream.Stream<Cell>
  /** Sends a cell past every machine. A wrong one can close the link or tell the guard who you are. */
  readonly dangerouslySend: (cell: Cell) => Effect.Effect<void, TorError>
}

/** A circuit of one's own. It ends with its Scope. */
export interface TorCircuit extends Pick<Connector, "connect" | "resolve" | "reverse"> {
  /** The id in status events. */
  readonly id: number
  /** The id in its cells. */
  readonly circuitId: number
  /** The fingerprints of its hops. */
  readonly path: () => ReadonlyArray<string>
  /** Adds the relay with this fingerprint, or else a random exit. Do it before much is sent: see RELAY_EARLY. */
  readonly extend: (fingerprint?: string) => Effect.Effect<void, TorError>
  readonly fetch: Fetch
  /** A stream to the last hop's directory cache, which speaks HTTP/1.0. */
  readonly directory: Effect.Effect<Connection, TorError, Scope.Scope>
  readonly link: RawLink
  /** Waits until the circuit ends, and gives the reason. */
  readonly closed: Effect.Effect<TorError>
}

const rawLink = (channel: Channel): RawLink => {
  const format = cellFormat(channel.version)
  return {
    version: channel.version,
    cells: Stream.asyncPush<Cell>(
      (emit) =>
        Effect.zipRight(
          Effect.acquireRelease(
            // A copy: the cell itself is about to be decrypted in place.
            Effect.sync(() =>
              channel.observe((cell) => emit.single(Either.getOrThrow(format.decode(bytesOf(format, cell))))),
            ),
            (stop) => Effect.sync(stop),
          ),
          Effect.forkScoped(Effect.interruptible(Effect.map(channel.closed, () => emit.end()))),
        ),
      { bufferSize: CELL_BUFFER, strategy: "sliding" },
    ),
    dangerouslySend: (cell) =>
      Effect.gen(function* () {
        yield* Either.mapLeft(
          format.encode(cell),
          ({ message }) => new InputError({ message: `That is not a cell (${message}).` }),
        )
        yield* channel.failure() ?? Effect.sync(() => channel.send(cell))
      }),
  }
}

const handle = ({ directory, settings, world }: Core, circuit: Built): Omit<TorCircuit, "fetch"> => {
  const { testing } = settings.network
  const within = (duration: number) =>
    Effect.timeoutFail({
      duration,
      onTimeout: () => new TimeoutError({ message: "The circuit's last hop did not answer." }),
    })
  const answered = (opening: Effect.Effect<Outgoing, TorError, Scope.Scope>) =>
    Retry.keptOnSuccess(
      Effect.flatMap(opening, ({ connected, connection }) => Effect.as(connected, connection)),
    ).pipe(
      within(settings.timeouts.connect),
      Effect.map((connection) => {
        const info = describe(circuit, true)
        return withCircuit(connection, () => info)
      }),
    )
  const ask = (lookup: Either.Either<ExitRequests.Lookup, InputError>) =>
    Effect.flatMap(lookup, (how) =>
      typeof how === "function"
        ? how(circuit).pipe(Effect.flatMap(ExitRequests.nonEmpty), within(settings.timeouts.connect))
        : Effect.succeed(how),
    )
  const targets = () => circuit.hops.flatMap(({ target }) => target ?? [])

  return {
    id: circuit.id,
    circuitId: circuit.circuitId,
    path: () => targets().map(({ rsaIdentity }) => Bytes.toHex(rsaIdentity)),
    extend: (fingerprint) =>
      Effect.gen(function* () {
        if (fingerprint !== undefined) yield* asText("The fingerprint", fingerprint)
        const { selector } = yield* fingerprint === undefined ? directory.ready : directory.complete
        yield* inRange("The length of a path", circuit.hops.length + 1, 1, MAX_HOPS)
        const next =
          fingerprint === undefined
            ? Path.exit(selector, world.rng, { apartFrom: targets() })
            : Either.map(Path.pinned(selector, [fingerprint], targets()), ([hop]) => hop!)
        yield* circuit.extend(yield* chosen(next), settings).pipe(within(settings.timeouts.circuit))
      }),
    connect: (host, port) =>
      Effect.flatMap(
        Either.all([Destination.parseHost(host, testing), inRange("The port", port, 1, 65535)]),
        ([parsed]) => answered(ExitRequests.begin(circuit, parsed, port)),
      ),
    resolve: (name) => ask(ExitRequests.resolve(name, testing)),
    reverse: (address) => ask(ExitRequests.reverse(address, testing)),
    directory: answered(Effect.suspend(() => circuit.tunnel().open({ _tag: "BeginDir" }))),
    link: rawLink(circuit.channel),
    closed: circuit.closed,
  }
}

/** Builds a circuit. */
export const make = (
  core: Core,
  fetchOver: (connector: Connector) => Effect.Effect<Fetch, never, Scope.Scope>,
  options: OwnPath.CircuitOptions,
): Effect.Effect<TorCircuit, TorError, Scope.Scope> =>
  Effect.gen(function* () {
    const { builder, directory, settings, world } = core
    const { plan, again } = yield* OwnPath.choose(core, options)
    const attempt = Effect.flatMap(directory.ready, (view) =>
      Effect.flatMap(plan(view), (hops) => builder.build(view, hops)),
    )
    const circuit = handle(
      core,
      yield* Retry.persist(
        world,
        { doing: "Building a circuit", timeout: settings.timeouts.connect, again },
        attempt,
      ),
    )
    // Kept-alive connections end at the hop that was last when they were made.
    return { ...circuit, fetch: yield* fetchOver({ ...circuit, epoch: () => circuit.path().length }) }
  })
