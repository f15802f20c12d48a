/** Whom a client asks for the directory: its guards, and others only while it has no usable directory. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { MAX_DIRTINESS } from "../../protocol/client/CircuitPool.ts"
import * as Family from "../../protocol/path/Family.ts"
import * as Relay from "../../protocol/path/Relay.ts"
import * as Rules from "../../protocol/path/Rules.ts"
import * as Selector from "../../protocol/path/Selector.ts"
import * as Rng from "../../protocol/Rng.ts"
import type { HopTarget, LinkTarget } from "../../protocol/Target.ts"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Params from "../../spec/document/Params.ts"
import type { DirectorySource, NetworkDefinition } from "../../spec/NetworkDefinition.ts"
import type { Channel } from "../channel/Channel.ts"
import type { ChannelPool } from "../channel/ChannelPool.ts"
import * as FirstHop from "../circuit/FirstHop.ts"
import { keptOnSuccess } from "../client/Retry.ts"
import { LinkError, type TorError } from "../errors.ts"
import type { Guards, Ticket } from "../guard/Guards.ts"
import type { World } from "../services/World.ts"
import type { Candidate } from "./Attempts.ts"
import * as DirectoryHttp from "./DirectoryHttp.ts"
import type { Source } from "./Download.ts"

/** Most fallbacks may be gone, and asking one more costs nothing. Each further guard is one more that sees us. */
const FALLBACK_PATIENCE = 1000
const GUARD_PATIENCE = 5000

/** Guards to try in one round, and of those, how many may answer and yet not serve. */
const MAX_GUARDS = 6
const MAX_GUARDS_REACHED = 3

/** Authorities are spared: one is tried for this many fallbacks (dir-spec §5.1). */
const FALLBACKS_PER_AUTHORITY = 6

/** A directory at the end of a one-hop circuit. */
export interface OneHop extends Source {
  readonly isOpen: () => boolean
}

type Opening = Effect.Effect<OneHop, TorError, Scope.Scope>

/** A one-hop circuit on a link, for directory requests. As in C tor, CREATE_FAST is for a relay whose ntor key we lack. */
export const over = (world: World, channel: Channel, params: Params.Params, hop?: HopTarget): Opening =>
  Effect.map(FirstHop.create(world, channel, params, hop ?? "fast"), (circuit) => ({
    clockOffset: channel.clockOffset,
    isOpen: () => !circuit.failure(),
    get: (request) =>
      Effect.scoped(
        Effect.flatMap(circuit.tunnel().open({ _tag: "BeginDir" }), ({ connection }) =>
          DirectoryHttp.get(connection, { ...request, host: channel.remote }),
        ),
      ),
  }))

/** A relay sends up to a stream window ahead, and only the end of the link keeps that off our line. */
const hangingUp = (channel: Channel, source: OneHop): OneHop => ({
  ...source,
  get: (request) =>
    Effect.onInterrupt(source.get(request), () =>
      Effect.sync(() => {
        if (channel.activity.circuits === 1)
          channel.close(new LinkError({ reason: "lost", message: "A link was no longer needed." }))
      }),
    ),
})

const targetOf = ({ endpoints, fingerprint }: DirectorySource): LinkTarget => ({
  endpoints,
  rsaIdentity: Bytes.fromHex(fingerprint),
  ed25519Identity: undefined,
})

/** The fallbacks in random order, with the authorities spread among them. */
export const builtIn = (rng: Rng.Rng, network: NetworkDefinition): Array<LinkTarget> => {
  const authorities = Rng.shuffle<DirectorySource>(rng, network.authorities)
  const mixed = Rng.shuffle(rng, network.fallbacks).flatMap((fallback, index) =>
    (index + 1) % FALLBACKS_PER_AUTHORITY === 0 ? [fallback, ...authorities.splice(0, 1)] : [fallback],
  )
  return [...mixed, ...authorities].map(targetOf)
}

/** The same as `over`, for a bridge, whose key is in no consensus. */
export type OverBridge = (bridge: LinkTarget, channel: Channel, params: Params.Params) => Opening

export interface Options {
  readonly network: NetworkDefinition
  readonly channels: ChannelPool
  readonly guards: Guards
  readonly rules: Rules.Rules
  /** Given if there are bridges, and then nothing else is dialled. */
  readonly overBridge: OverBridge | undefined
}

/** The circuits that downloads share, one for each link. They last as long as `scope`. */
export interface Circuits {
  readonly scope: Scope.Scope
  readonly kept: Map<Channel, OneHop>
}

/**
 * The circuits of one round. If it succeeds, they stay open for as long as C tor's do, or until `lifetime` ends.
 * To close them at the last cell would tell the directory what software had asked.
 */
export const circuits = (lifetime: Scope.Scope): Effect.Effect<Circuits, never, Scope.Scope> =>
  Effect.gen(function* () {
    const scope = yield* Scope.fork(lifetime, ExecutionStrategy.sequential)
    const close = Scope.close(scope, Exit.void)
    const dirtiness = yield* Effect.forkIn(Effect.interruptible(Effect.sleep(MAX_DIRTINESS)), scope)
    yield* Effect.addFinalizer((exit) =>
      Exit.isSuccess(exit)
        ? Effect.forkIn(Effect.interruptible(Effect.zipRight(dirtiness.await, close)), lifetime)
        : close,
    )
    return { scope, kept: new Map() }
  })

/** What a round of attempts knows. */
export interface Round {
  /** The latest consensus, if there is one. */
  readonly selector: Selector.Selector | undefined
  /** Whether the client cannot work without this download. */
  readonly needed: boolean
  /** Sources to pass over. Each that is handed out is added. */
  readonly tried: Array<LinkTarget>
  readonly circuits: Circuits
}

/** Gives a round's sources, one for each run. */
export const candidates = (
  world: World,
  options: Options,
  round: Round,
): Effect.Effect<Candidate | undefined, never, Scope.Scope> => {
  const { channels, guards, network, overBridge, rules } = options
  const bridged = overBridge !== undefined
  const { circuits, needed, selector, tried } = round
  const params = selector?.netDir.params ?? Params.defaults
  const isTried = (target: LinkTarget): boolean => tried.some((other) => Family.same(target, other))
  let fallbacks: Array<LinkTarget> | undefined
  let guardsTried = 0
  let guardsReached = tried.length
  let othersTried = 0

  const candidate = (target: LinkTarget, patience: number, open: Candidate["open"]): Candidate => {
    tried.push(target)
    return { name: target.endpoints[0] ? Address.format(target.endpoints[0]) : "a relay", patience, open }
  }
  const connect =
    (target: LinkTarget): Candidate["open"] =>
    (isRival) =>
      Effect.gen(function* () {
        const listed = selector && Family.listed(selector.netDir, target)
        const hop = listed && Relay.isHop(listed) ? listed : undefined
        const channel = yield* channels.get(target)
        const create =
          bridged && !hop ? overBridge(target, channel, params) : over(world, channel, params, hop)
        if (isRival) return hangingUp(channel, yield* create)
        if (!circuits.kept.get(channel)?.isOpen())
          circuits.kept.set(channel, yield* Scope.extend(keptOnSuccess(create), circuits.scope))
        return circuits.kept.get(channel)!
      })

  const throughGuard =
    (ticket: Ticket): Candidate["open"] =>
    (isRival) =>
      FirstHop.reporting(ticket, connect(ticket.target)(isRival)).pipe(
        Effect.tap(() => guardsReached++),
        // The verdict is about whether to put users' traffic on this guard; the directory is public.
        Effect.tap(() => Effect.forkScoped(ticket.succeeded)),
      )

  const nextOther = (): LinkTarget | undefined => {
    // Half from the consensus and half from the built-in list, since either may be the stale one.
    const listed = () =>
      selector && Either.getOrUndefined(Selector.directoryCache(selector, world.rng, tried))
    fallbacks ??= builtIn(world.rng, network).filter((target) => !Rules.broken(rules.anywhere, target))
    const fixed = () => fallbacks?.find((target) => !isTried(target))
    return othersTried++ % 2 === 0 ? (listed() ?? fixed()) : (fixed() ?? listed())
  }

  return Effect.gen(function* () {
    if (bridged || (guardsTried++ < MAX_GUARDS && guardsReached < MAX_GUARDS_REACHED)) {
      const selected = yield* Effect.either<Ticket, TorError, Scope.Scope>(
        FirstHop.select(guards, { usage: "directory", excluding: isTried }),
      )
      if (Either.isRight(selected))
        return candidate(selected.right.target, GUARD_PATIENCE, throughGuard(selected.right))
    }
    const other = needed && !bridged ? nextOther() : undefined
    return other && candidate(other, FALLBACK_PATIENCE, connect(other))
  })
}
