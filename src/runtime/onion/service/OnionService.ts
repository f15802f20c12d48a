/** A running onion service: one loop that brings introduction points and descriptors up to date. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import * as OnionAddress from "../../../protocol/onion/OnionAddress.ts"
import * as Period from "../../../protocol/onion/Period.ts"
import type { NetDir } from "../../../protocol/path/NetDir.ts"
import type { View } from "../../directory/Directory.ts"
import { ClosedError, type InputError, OnionError, type StorageError, type TorError } from "../../errors.ts"
import * as Signal from "../../io/Signal.ts"
import * as Requests from "../circuits/Requests.ts"
import * as Access from "./Access.ts"
import type { ClientParts, Host } from "./Host.ts"
import * as PowDefense from "./PowDefense.ts"
import * as RendezvousCircuits from "./RendezvousCircuits.ts"
import * as ServiceOptions from "./ServiceOptions.ts"
import * as ServiceStatus from "./ServiceStatus.ts"
import * as Term from "./Term.ts"

export type { OnionStatus } from "./ServiceStatus.ts"

/** Timers stand still while the machine sleeps, so the wall clock is looked at this often. */
const MAX_SLEEP = 60_000

/** How long `reachable` waits for the first HSDir, and then for the others. */
const PUBLISH_TIMEOUT = 300_000
const STRAGGLER_TIMEOUT = 10_000

/** An onion service that is being hosted. It ends with its Scope, or with the client. */
export interface OnionService {
  /** With `.onion`. */
  readonly address: string
  /** The `ED25519-V3:` blob. Whoever has it can host the address. */
  readonly key: Redacted.Redacted
  readonly status: Effect.Effect<ServiceStatus.OnionStatus>
  /** Waits until clients can fetch the latest descriptor and be introduced, for five minutes at most. */
  readonly reachable: Effect.Effect<void, TorError>
  /**
   * Replaces the authorized clients, with `undefined` for anyone, and waits as `reachable` does. If a
   * client is left out, the introduction points that it knows are given up at once, with the
   * introductions that have come through them. Open circuits go on. A service with a folder stores the
   * change there.
   */
  readonly setAuthorizedClients: (keys: ReadonlyArray<string> | undefined) => Effect.Effect<void, TorError>
}

/** Starts a service in the background. */
export const make = (
  parts: ClientParts,
  settings: ServiceOptions.Settings,
): Effect.Effect<OnionService, InputError | StorageError, Scope.Scope> =>
  Effect.gen(function* () {
    const { core } = parts
    const { directory, world } = core
    const fibers = yield* FiberSet.make()
    const changed = Signal.make()
    let authorizedClients = yield* Access.first(world, settings)
    let terms: ReadonlyArray<Term.Term> = []
    let followed: NetDir | undefined
    let sendmeIncrement: number | undefined
    /** `generation` counts the changes of the authorized clients, and `version` all changes. */
    let [generation, version] = [0, 0]
    let problem: TorError | undefined
    let closed = false

    const saving = yield* Effect.makeSemaphore(1)
    const save = saving.withPermits(1)(Effect.suspend(() => Access.store(settings, authorizedClients)))

    const wake: Host["wake"] = (error) => {
      problem = error ?? problem
      version++
      changed.notify()
    }
    const run: Host["run"] = (effect) => {
      const fiber = parts.fork(Effect.interruptible(effect))
      FiberSet.unsafeAdd(fibers, fiber)
      return fiber
    }
    const host: Host = { ...parts, settings, cookies: new Map(), wake, run }
    const pow = settings.pow && PowDefense.make(host, settings.pow, () => rendezvousCircuits.room())
    const rendezvousCircuits: RendezvousCircuits.RendezvousCircuits = RendezvousCircuits.make(
      host,
      pow?.enqueue,
    )

    const termFor = (period: Period.Period): Term.Term =>
      terms.find((term) => Period.idOf(term.period) === Period.idOf(period)) ??
      Term.make(host, period, pow, (admitted) => rendezvousCircuits.launch(admitted, sendmeIncrement))

    const dropPoints = (): void => terms.forEach((term) => term.dropPoints())

    /**
     * Takes on the periods of a directory. As in C tor, a period's points close when it is published no more.
     * Clients have by then looked elsewhere for half a period.
     */
    const follow = (netDir: NetDir): Effect.Effect<void> =>
      Effect.gen(function* () {
        const periods = Period.of(world.suite, netDir)
        const rings = yield* Effect.forEach(periods.published, (period) => parts.rings(netDir, period))
        const next = rings.map((ring) => {
          const term = termFor(ring.period)
          term.follow(ring, periods, netDir.params)
          return term
        })
        for (const term of terms) if (!next.includes(term)) term.dropPoints()
        terms = next
        followed = netDir
      })

    const update = (view: View): void => {
      const wanted = Requests.ownIncrement(core, view.netDir.params)
      // A client takes the SENDME increment from its descriptor, so clients with an older one must not get
      // through.
      if (wanted !== sendmeIncrement) dropPoints()
      sendmeIncrement = wanted
      const content = { sendmeIncrement, authorizedClients, singleOnion: settings.isNonAnonymous }
      for (const term of terms) problem = term.update(view, { generation, content }) ?? problem
    }

    const untilDue = (): number => {
      const waits = terms.flatMap((term) => term.deadlines()).map((time) => time - world.now())
      return Math.min(MAX_SLEEP, ...waits.filter((wait) => wait > 0))
    }

    const turn = Effect.gen(function* () {
      const view = directory.current()
      if (view && view.netDir !== followed) yield* follow(view.netDir)
      const seen = version
      if (view) update(view)
      changed.notify()
      yield* Effect.raceAll([
        changed.until(() => (version === seen ? undefined : Effect.void)),
        directory.after(view),
        Effect.sleep(untilDue()),
      ])
    })

    const standings = (): ReadonlyArray<Term.Standing> => terms.map((term) => term.standing(generation))

    const status = (): ServiceStatus.OnionStatus =>
      ServiceStatus.of(
        closed ? undefined : standings(),
        settings.introductionPoints,
        rendezvousCircuits.count(),
        pow?.status(),
      )

    const until = (holds: () => boolean): Effect.Effect<void, ClosedError> =>
      changed.until((): Effect.Effect<void, ClosedError> | undefined => {
        if (closed) return new ClosedError({ message: "The onion service is closed." })
        return holds() ? Effect.void : undefined
      })

    const reachable = Effect.gen(function* () {
      yield* directory.complete
      yield* Effect.timeoutFail(
        until(() => status().reachable),
        {
          duration: PUBLISH_TIMEOUT,
          onTimeout: () =>
            new OnionError({
              reason: "publishFailed",
              message: `The onion service could not be published. ${problem?.message ?? status().message}`,
              cause: problem,
            }),
        },
      )
      // Until then a client may be sent to an HSDir that has an old descriptor.
      yield* Effect.timeoutOption(
        until(() => standings().every(({ holding, responsible }) => holding === responsible)),
        STRAGGLER_TIMEOUT,
      )
    })

    yield* Effect.addFinalizer(() => Effect.sync(() => ((closed = true), wake())))
    // Until the first microdescriptors are all here, the ring of HSDirs is not the one that clients see.
    const life = Effect.zipRight(Effect.ignore(directory.complete), Effect.forever(turn))
    run(Effect.tapDefect(life, (cause) => Effect.logError("An onion service has stopped.", cause)))

    return {
      address: OnionAddress.fromIdentity(settings.identity.publicKey).hostname,
      key: KeyText.formatServiceKey(settings.identity),
      status: Effect.sync(status),
      reachable,
      setAuthorizedClients: (keys) =>
        Effect.gen(function* () {
          const clients = yield* ServiceOptions.resolveClients(world, keys, settings)
          if (Access.revokes(authorizedClients, clients)) {
            dropPoints()
            rendezvousCircuits.revoke()
          }
          authorizedClients = clients
          generation++
          wake()
          // Failing to store that the service is public only leaves it private at its next start, so that is
          // just a warning.
          if (!closed)
            yield* Effect.catchTag(save, "InputError", (error) =>
              clients ? error : Effect.logWarning(error.message),
            )
          yield* reachable
        }),
    }
  })
