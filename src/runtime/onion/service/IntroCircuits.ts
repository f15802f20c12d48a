/** Runs one time period's introduction circuits, as `IntroPoints` directs (rend-spec §3.1, §3.3). */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import * as EstablishIntro from "../../../protocol/onion/EstablishIntro.ts"
import * as Introduce2 from "../../../protocol/onion/Introduce2.ts"
import * as IntroPoints from "../../../protocol/onion/IntroPoints.ts"
import * as NetDir from "../../../protocol/path/NetDir.ts"
import * as OnionPoints from "../../../protocol/path/OnionPoints.ts"
import { IntroEstablished } from "../../../spec/onion/Messages.ts"
import type { Channel } from "../../channel/Channel.ts"
import type { Built } from "../../client/Built.ts"
import { chosen } from "../../client/Plan.ts"
import type { View } from "../../directory/Directory.ts"
import type { TorError } from "../../errors.ts"
import * as Paths from "../circuits/Paths.ts"
import * as Requests from "../circuits/Requests.ts"
import type { Host } from "./Host.ts"

export interface IntroCircuits {
  readonly state: () => IntroPoints.State
  /** The established points, but for those behind a link that has stopped answering. */
  readonly working: () => ReadonlyArray<IntroPoints.Point>
  /** Does what is due. Gives why no relay could be chosen, if none could. */
  readonly tick: (view: View) => TorError | undefined
  /** Gives up all points, so that no descriptor from before is of any use. */
  readonly reset: () => void
}

/** `checks` are what an introduction at these points must pass now. `onAdmitted` gets each introduction to act on. */
export const make = (
  { cookies, core, direct, run, settings, wake }: Host,
  checks: () => Pick<Introduce2.Arrival, "subcredentials" | "redeem">,
  onAdmitted: (admitted: Introduce2.Admitted) => void,
): IntroCircuits => {
  const { now, rng, suite } = core.world
  const { testing } = core.settings.network
  /**
   * A point's `Gate` is kept when its circuit is rebuilt: the keys stay the same, so the replay cache must
   * too.
   */
  const running = new Map<
    number,
    { readonly gate: Introduce2.Gate; readonly fiber: Fiber.RuntimeFiber<unknown> }
  >()
  const links = new WeakMap<Introduce2.Gate, Channel>()
  let state = IntroPoints.start(settings.introductionPoints, now())

  const receive = (point: IntroPoints.Point, gate: Introduce2.Gate, body: Uint8Array): void => {
    if (!running.has(point.id)) return
    const before = gate.count()
    const admitted = gate.admit({ body, now: now(), testing, ...checks() })
    if (Either.isRight(admitted)) onAdmitted(admitted.right)
    else run(Effect.logDebug(`An introduction was refused: ${admitted.left.message}.`))
    if (gate.count() > before && gate.count() % point.maxIntroductions === 0) wake()
  }

  /** Gives what ended the circuit. */
  const serve = (point: IntroPoints.Point, gate: Introduce2.Gate, circuit: Built): Effect.Effect<TorError> =>
    Effect.gen(function* () {
      links.set(gate, circuit.channel)
      const limit = point.relay.supports("HSIntro", 5) ? settings.relayedRate : undefined
      const body = EstablishIntro.build(suite, point.auth, circuit.hops.at(-1)!.nonce!, limit)
      // An introduction may come in the same read as the answer.
      circuit.listen("Introduce2", (message) => receive(point, gate, message.body))
      const answer = yield* Requests.ask(core, circuit, { _tag: "EstablishIntro", body }, "IntroEstablished")
      if (Either.isLeft(IntroEstablished.decode(answer))) circuit.close("INTRO_ESTABLISHED is malformed")
      else report({ _tag: "Established", id: point.id, now: now() })
      return yield* circuit.closed
    }).pipe(Effect.merge)

  const reach = (point: IntroPoints.Point): Effect.Effect<Built, Paths.Unreached, Scope.Scope> =>
    Effect.suspend(() => {
      const overFullPath = Paths.reach(core, "serviceIntroduction", point.relay)
      const dialled = IntroPoints.mayDial(point) ? direct?.build(point.relay) : undefined
      return dialled ? Effect.orElse(dialled, () => overFullPath) : overFullPath
    })

  const hold = (point: IntroPoints.Point, gate: Introduce2.Gate): Effect.Effect<void> =>
    reach(point).pipe(
      Effect.flatMap((circuit) => serve(point, gate, circuit)),
      Effect.map((error): Paths.Unreached => ({ error, wasAsked: true })),
      Effect.merge,
      Effect.scoped,
      Effect.map(({ error, wasAsked }) => {
        // If no path leads to the point, only another point can help.
        const local = error._tag !== "NoPathError" && (!wasAsked || Paths.isLocal(error))
        report({ _tag: "Lost", id: point.id, now: now(), local }, error)
      }),
    )

  const step = (event: IntroPoints.Event): void => {
    const [next, actions] = IntroPoints.step(state, event)
    state = next
    for (const { _tag, point } of actions) {
      const known = running.get(point.id)
      if (_tag === "Establish") {
        const keys = { authKey: point.auth.publicKey, encryption: point.encryption }
        const gate = known?.gate ?? Introduce2.gate(suite, keys, settings.introductionRate, cookies)
        running.set(point.id, { gate, fiber: run(hold(point, gate)) })
      } else {
        running.delete(point.id)
        known?.fiber.unsafeInterruptAsFork(known.fiber.id())
      }
    }
  }

  const report = (event: IntroPoints.Event, problem?: TorError): void => {
    step(event)
    wake(problem)
  }

  return {
    state: () => state,
    working: () =>
      IntroPoints.established(state).filter(({ id }) => !links.get(running.get(id)!.gate)?.isSilent()),
    tick: ({ netDir, selector }) => {
      let problem: TorError | undefined
      step({
        _tag: "Tick",
        now: now(),
        suite,
        rng,
        params: netDir.params,
        choose: (otherThan) => {
          const choice = chosen(OnionPoints.introductionPoint(selector, rng, otherThan))
          problem = Either.isLeft(choice) ? choice.left : undefined
          return Either.getOrUndefined(choice)
        },
        isListed: ({ fingerprint }) => NetDir.byFingerprint(netDir, fingerprint) !== undefined,
        introductions: ({ id }) => running.get(id)?.gate.count() ?? 0,
      })
      return problem
    },
    reset: () => report({ _tag: "Reset", now: now() }),
  }
}
