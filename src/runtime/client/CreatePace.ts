/**
 * Paces a client's CREATEs to each first hop. `CircuitRate` keeps all processes together within the guard's
 * limit, and `Refusals` backs off from a guard that refuses.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import { isLinkLost, isResourceLimit } from "../../protocol/Failure.ts"
import * as CircuitRate from "../../protocol/guard/CircuitRate.ts"
import * as Refusals from "../../protocol/guard/Refusals.ts"
import { DEAD_AFTER } from "../../protocol/link/Liveness.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Params } from "../../spec/document/Params.ts"
import { CircuitRates } from "../../spec/stored/CircuitRates.ts"
import type { Pace } from "../channel/Channel.ts"
import { resourceLimit } from "../circuit/Endings.ts"
import type { TorError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import { Storage, type StorageService } from "../services/Storage.ts"
import type { World } from "../services/World.ts"

/** Another version of the format gets another name. */
const FILE = "circuit-rates-1.json"

/** The largest file that is read. A thousand links take a tenth of this. */
const MAX_SIZE = 1024 * 1024

/** A `freeRun` lasts at least this many ms, even if writing the file has used up its time. */
const MIN_FREE_RUN = 100

export interface CreatePace {
  /** Waits until a link to this relay may be opened, and gives its pace for as long as the Scope lasts. */
  readonly admit: (target: LinkTarget) => Effect.Effect<Pace, never, Scope.Scope>
  /** Whether the relay has refused circuits, and is being left alone for now. */
  readonly isResting: (target: LinkTarget) => boolean
}

const nameOf = ({ endpoints, rsaIdentity }: LinkTarget): string =>
  rsaIdentity ? Bytes.toHex(rsaIdentity) : endpoints.map(Address.format).join(" ")

type Ledger = (
  limits: CircuitRate.Limits,
  request: () => CircuitRate.Request,
) => Effect.Effect<CircuitRate.Grant>

/** A file that is damaged starts anew. If it cannot be written, this process goes on by its own copy. */
const ledgerIn = (world: World, storage: StorageService): Ledger => {
  const json = Schema.parseJson(CircuitRates)
  const decode = (content: Uint8Array | undefined): CircuitRates | undefined =>
    content && content.length <= MAX_SIZE
      ? Either.getOrUndefined(Schema.decodeEither(json)(Bytes.toUtf8(content)))
      : undefined
  let own = CircuitRate.empty
  return (limits, request) =>
    Effect.suspend(() => {
      let grant: CircuitRate.Grant | undefined
      const step = (stored: CircuitRates): CircuitRate.Grant =>
        ([own, grant] = CircuitRate.step(stored, limits, request(), world.now()))[1]
      const update = storage.update(FILE, (content) => {
        step(decode(content) ?? own)
        return Bytes.fromUtf8(Schema.encodeSync(json)(own))
      })
      return Effect.map(Effect.ignore(update), () => grant ?? step(own))
    })
}

/** One link's share of its guard's rate. */
const share = (world: World, ledger: Ledger, guard: string, params: () => Params) =>
  Effect.gen(function* () {
    const link = Bytes.toHex(world.rng(8))
    const scope = yield* Effect.scope
    const turn = yield* Effect.makeSemaphore(1)
    /** The limits under which the link is listed, if it is. */
    let listed: CircuitRate.Limits | undefined
    let [tokens, waiting, unanswered] = [0, 0, 0]
    let freeUntil = -Infinity
    let lingers = false

    const ask = (limits: CircuitRate.Limits, wanted: () => number | undefined) =>
      Effect.gen(function* () {
        listed = limits
        let askedAt = 0
        const grant = yield* ledger(limits, () => {
          askedAt = world.monotonic()
          return { guard, link, unspent: tokens, unanswered, wanted: wanted() }
        })
        if (grant.wait > 0) yield* Effect.sleep(grant.wait)
        tokens += grant.tokens
        if (grant.freeRun > 0) freeUntil = Math.max(askedAt + grant.freeRun, world.monotonic() + MIN_FREE_RUN)
      })

    const spend = (): boolean => {
      if (tokens === 0 && world.monotonic() >= freeUntil) return false
      tokens = Math.max(0, tokens - 1)
      unanswered++
      return true
    }

    const leave = Effect.suspend(() =>
      listed && !lingers
        ? Effect.map(
            ask(listed, () => undefined),
            () => void ([listed, tokens] = [undefined, 0]),
          )
        : Effect.void,
    )
    yield* Effect.addFinalizer(() => leave)
    const renew = (wanted: number) =>
      Effect.suspend(() => {
        const limits = CircuitRate.limitsOf(params())
        return turn.withPermits(1)(limits ? ask(limits, () => wanted) : leave)
      })
    // Wait for a token before the link opens. If another link has emptied the bucket, a second one would get
    // us banned.
    yield* renew(1)
    yield* Effect.forkScoped(Effect.forever(Effect.delay(renew(0), CircuitRate.RENEWAL)))

    const answered = Effect.sync(() => void unanswered--)
    /** A CREATE that has timed out is still in the socket, and arrives when the pause is over. */
    const settle = (exit: Exit.Exit<unknown, TorError>): Effect.Effect<unknown> =>
      Exit.isFailure(exit) && exit.cause._tag === "Fail" && isLinkLost(exit.cause.error)
        ? Effect.forkIn(Effect.interruptible(Effect.delay(answered, DEAD_AFTER)), scope)
        : answered

    return {
      linger: (): void => void (lingers = true),
      run: <A, R>(limits: CircuitRate.Limits, create: Effect.Effect<A, TorError, R>) =>
        Effect.uninterruptibleMask((restore) => {
          const take: Effect.Effect<void> = Effect.suspend(() =>
            spend() ? Effect.void : Effect.zipRight(restore(ask(limits, () => waiting)), take),
          )
          const queue = Effect.acquireUseRelease(
            Effect.sync(() => waiting++),
            () => Effect.zipRight(restore(turn.take(1)), Effect.ensuring(take, turn.release(1))),
            () => Effect.sync(() => waiting--),
          )
          return Effect.zipRight(
            Effect.suspend(() => (waiting === 0 && spend() ? Effect.void : queue)),
            Effect.onExit(restore(create), settle),
          )
        }),
    }
  })

export const make = (world: World, params: () => Params): Effect.Effect<CreatePace, never, Storage> =>
  Effect.map(Storage, (storage) => {
    const ledger = ledgerIn(world, storage)
    const refusing = new Map<string, Refusals.State>()
    const recovered = Signal.make()

    const rest = (guard: string): Effect.Effect<void, TorError> =>
      Effect.gen(function* () {
        const since = world.monotonic()
        for (let state; (state = refusing.get(guard));) {
          const verdict = Refusals.ask(state, since, world.monotonic())
          if (verdict._tag === "Fail") return yield* resourceLimit()
          if (verdict._tag === "Send") return void refusing.set(guard, verdict.state)
          const isBack = recovered.until(() => (refusing.has(guard) ? undefined : Effect.void))
          yield* Effect.timeoutOption(isBack, Math.ceil(verdict.duration))
        }
      })

    const noting = <A, R>(
      guard: string,
      create: Effect.Effect<A, TorError, R>,
    ): Effect.Effect<A, TorError, R> =>
      Effect.suspend(() => {
        const sentAt = world.monotonic()
        return Effect.tapBoth(create, {
          onSuccess: () => Effect.sync(() => refusing.delete(guard) && recovered.notify()),
          onFailure: (error) =>
            Effect.sync(() => {
              if (isResourceLimit(error))
                refusing.set(guard, Refusals.refused(refusing.get(guard), sentAt, world.monotonic()))
            }),
        })
      })

    return {
      admit: (target) => {
        const guard = nameOf(target)
        return Effect.map(share(world, ledger, guard, params), ({ linger, run }) => ({
          linger,
          create: (current, create) => {
            const limits = CircuitRate.limitsOf(current)
            const noted = noting(guard, create)
            return Effect.zipRight(rest(guard), limits ? run(limits, noted) : noted)
          },
        }))
      },
      isResting: (target) => Refusals.isResting(refusing.get(nameOf(target)), world.monotonic()),
    }
  })
