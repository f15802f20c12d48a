/** A running onion service: one loop that brings introduction points and descriptors up to date. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Introduction from "../../../protocol/onion/Introduction.ts"
import * as IntroPoints from "../../../protocol/onion/IntroPoints.ts"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import * as OnionAddress from "../../../protocol/onion/OnionAddress.ts"
import * as Publication from "../../../protocol/onion/Publication.ts"
import type { Hop } from "../../../protocol/path/Relay.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import type { View } from "../../directory/Directory.ts"
import { ClosedError, type InputError, OnionError, type StorageError, type TorError } from "../../errors.ts"
import * as Signal from "../../io/Signal.ts"
import type { World } from "../../services/World.ts"
import * as Requests from "../circuits/Requests.ts"
import type { ClientParts, Host } from "./Host.ts"
import * as IntroCircuits from "./IntroCircuits.ts"
import * as Publisher from "./Publisher.ts"
import * as RendezvousCircuits from "./RendezvousCircuits.ts"
import * as ServiceOptions from "./ServiceOptions.ts"

/** Timers stand still while the machine sleeps, so the wall clock is looked at this often. */
const MAX_SLEEP = 60_000

/** How long `reachable` waits for the first HSDir, and then for the others. */
const PUBLISH_TIMEOUT = 300_000
const STRAGGLER_TIMEOUT = 10_000

/** How an onion service is doing. */
export interface OnionStatus {
  /** Whether each client can find an HSDir that holds a descriptor with a working introduction point. */
  readonly reachable: boolean
  /** How many of the HSDirs that are `responsible` in this time period are `holding` such a descriptor. */
  readonly holding: number
  readonly responsible: number
  /** The working introduction points of the latest descriptor. */
  readonly introductionPoints: number
  /** Circuits to clients. */
  readonly circuits: number
  /** The same in one line, for people. */
  readonly message: string
}

/** An onion service that is being hosted. It ends with its Scope, or with the client. */
export interface OnionService {
  /** With `.onion`. */
  readonly address: string
  /** The `ED25519-V3:` blob. Whoever has it can host the address. */
  readonly key: Redacted.Redacted
  readonly status: Effect.Effect<OnionStatus>
  /** Waits until clients can fetch the latest descriptor and be introduced, for five minutes at most. */
  readonly reachable: Effect.Effect<void, TorError>
  /**
   * Replaces the authorized clients, with `undefined` for anyone, and waits as `reachable` does. If a
   * client is left out, the introduction points that it knows are given up at once. Open circuits go on.
   * A service with a folder stores the change there.
   */
  readonly setAuthorizedClients: (keys: ReadonlyArray<string> | undefined) => Effect.Effect<void, TorError>
}

type Clients = ServiceOptions.Settings["authorizedClients"]

const revokes = (before: Clients, after: Clients): boolean =>
  after !== undefined && (before?.some((key) => !after.some((kept) => Bytes.equal(kept, key))) ?? true)

const store = (
  { access }: ServiceOptions.Settings,
  clients: Clients,
): Effect.Effect<void, InputError | StorageError> =>
  access?.save(clients?.map(KeyText.formatClientKey)) ?? Effect.void

/**
 * The authorized clients at the start. Those in the options are used and stored. If the options name none,
 * the stored ones are used.
 */
const firstClients = (
  world: World,
  settings: ServiceOptions.Settings,
): Effect.Effect<Clients, InputError | StorageError> =>
  Effect.gen(function* () {
    const { access, authorizedClients, introductionPoints, namesClients } = settings
    if (namesClients || !access)
      return yield* Effect.as(store(settings, authorizedClients), authorizedClients)
    const keys = yield* access.load
    if (keys?.length === 0)
      yield* Effect.logWarning(
        "An onion service was private and has no client left, so it admits nobody. Give it a client, or say public: true.",
      )
    return yield* ServiceOptions.resolveClients(world, keys, introductionPoints)
  })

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
    let authorizedClients = yield* firstClients(world, settings)
    let sendmeIncrement: number | undefined
    /** `generation` counts the changes of the authorized clients, and `version` all changes. */
    let [generation, version] = [0, 0]
    let problem: TorError | undefined
    let closed = false

    const saving = yield* Effect.makeSemaphore(1)
    const save = saving.withPermits(1)(Effect.suspend(() => store(settings, authorizedClients)))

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
    const host: Host = { ...parts, settings, wake, run }
    const publisher = Publisher.make(host)
    const rendezvousCircuits = RendezvousCircuits.make(host)
    const introCircuits = IntroCircuits.make(
      host,
      () => publisher.terms().map(({ blinded }) => blinded.subcredential),
      (admitted) => rendezvousCircuits.launch(admitted, sendmeIncrement),
    )

    const latest = (): Publication.Edition => {
      const points = IntroPoints.advertised(introCircuits.state()).map(({ id }) => id)
      return { id: `${generation} ${points.join()}`, points, generation }
    }

    const update = (view: View): void => {
      const wanted = Requests.ownIncrement(core, view.netDir.params)
      // A client takes the SENDME increment from its descriptor, so clients with an older one must not get
      // through.
      if (wanted !== sendmeIncrement) introCircuits.reset()
      sendmeIncrement = wanted
      problem = introCircuits.tick(view) ?? problem
      if (!IntroPoints.isSettled(introCircuits.state(), world.now())) return
      const introductionPoints = IntroPoints.advertised(introCircuits.state()).map(
        ({ auth, encryption, relay }) => ({
          ...Introduction.name(relay),
          authKey: auth.publicKey,
          encryptionKey: encryption.publicKey,
        }),
      )
      publisher.publish(latest(), { introductionPoints, sendmeIncrement, authorizedClients })
    }

    const untilDue = (): number => {
      const deadlines = [
        ...IntroPoints.deadlines(introCircuits.state()),
        ...publisher.terms().flatMap(({ publication }) => Publication.deadlines(publication)),
      ]
      return Math.min(MAX_SLEEP, ...deadlines.map((time) => time - world.now()).filter((wait) => wait > 0))
    }

    const turn = Effect.gen(function* () {
      const view = directory.current()
      if (view) yield* publisher.follow(view.netDir)
      const seen = version
      if (view) update(view)
      changed.notify()
      yield* Effect.raceAll([
        changed.until(() => (version === seen ? undefined : Effect.void)),
        directory.after(view),
        Effect.sleep(untilDue()),
      ])
    })

    /**
     * How many of these HSDirs hold a descriptor with a working introduction point and the present authorized
     * clients.
     */
    const serving = ({ publication }: Publisher.Term, directories: ReadonlyArray<Hop>): number => {
      const working = introCircuits.working()
      return directories.filter(({ fingerprint }) => {
        const held = Publication.heldBy(publication, fingerprint, world.now())
        return held?.generation === generation && working.some(({ id }) => held.points.includes(id))
      }).length
    }

    const status = (): OnionStatus => {
      const term = closed ? undefined : publisher.terms().find(({ isCurrent }) => isCurrent)
      const reachable =
        term !== undefined && publisher.terms().every((it) => !it.isSought || serving(it, it.asked) > 0)
      const [holding, responsible] = term
        ? [serving(term, term.directories), term.directories.length]
        : [0, 0]
      const introductionPoints = term
        ? introCircuits.working().filter(({ role }) => role === "advertised").length
        : 0
      const state = closed ? "Closed" : reachable ? "Reachable" : "Not reachable"
      const message = `${state}: ${holding} of ${responsible} HSDirs hold the descriptor, and ${introductionPoints} of ${settings.introductionPoints} introduction points are established.`
      return {
        reachable,
        holding,
        responsible,
        introductionPoints,
        circuits: rendezvousCircuits.count(),
        message,
      }
    }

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
      const isEverywhere = (term: Publisher.Term): boolean =>
        serving(term, term.directories) === term.directories.length
      yield* Effect.timeoutOption(
        until(() => publisher.terms().every(isEverywhere)),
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
          const clients = yield* ServiceOptions.resolveClients(world, keys, settings.introductionPoints)
          if (revokes(authorizedClients, clients)) introCircuits.reset()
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
