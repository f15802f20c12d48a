/** Path bias with the client's defaults, where conflux sets carry most streams. */
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import {
  destroyed,
  dropped,
  hosts,
  levels,
  PADDED,
  SEEDS,
  start,
  STRICT,
  tagged,
  UNPADDED,
  until,
} from "../support/path-bias.ts"
import { MINUTE } from "../support/relays.ts"
import { scenario } from "../support/scenario.ts"

/** Its guards are no exits. Sets are built only where exits have that flag. */
const relays = [
  ...Array(4).fill({ exitPolicy: "reject *:*" }),
  ...Array(6).fill({ flags: ["Exit", "Fast", "Stable"] }),
]

/** Runs `body` with a default client, the guard of its quicker legs, and the messages on its legs. */
const withSets = (options: object, body: (it: any) => Generator<any, any, any>) => {
  const legs = new Map<number, Array<any>>()
  const trace = ({ circuitId, message, on }: any) => {
    if (on !== "user" || !message) return
    if (message._tag === "ConfluxLink") legs.set(circuitId, [])
    legs.get(circuitId)?.push(structuredClone(message))
  }
  return scenario({ relays, hosts, trace, ...options }, function* (sim) {
    const machine = sim.addMachine("user")
    const client = yield* start(sim, machine, { prebuild: undefined, conflux: undefined })
    const guard = yield* client.guard
    for (const relay of sim.relays.slice(0, 4)) if (relay.fingerprint !== guard) relay.set({ latency: 20 })
    /** Has the guard spoil the answers on each leg that has, or has not, been linked. A real one counts cells. */
    const spoil = (isLinked: boolean, how: (cell: any) => Array<any>) =>
      sim.machine(guard).set({
        cells: (cell) => {
          const messages = cell._tag === "Relay" ? legs.get(cell.circuitId) : undefined
          return messages?.some(({ _tag }) => _tag === "ConfluxLinked") === isLinked ? how(cell) : [cell]
        },
      })
    const visit = Effect.tap(client.request, () => Effect.sleep(2000))
    const messages = () => [...legs.values()]
    yield* body({ sim, machine, client, guard, spoil, visit, messages })
  })
}

describe("a guard that fails only conflux legs", () => {
  it.each(SEEDS)("by tagging them in use is reported at the usual thresholds, seed %d", (seed) =>
    withSets({ seed }, function* ({ client, guard, spoil, visit }) {
      spoil(true, tagged)
      yield* until(() => client.reports().length > 0, visit, 20)
      expect(client.reports()).toMatchObject([{ guard, stage: "legUse", level: "extreme", attempts: 21 }])
      expect(client.log.at(-1)).toMatch(/^WARN Only \d+ of 21 recent conflux legs .* could be used/)
    }),
  )

  it.each([
    ["destroying them at LINKED", destroyed, UNPADDED],
    ["dropping LINKED", dropped, PADDED],
  ])("by %s is reported, and never dropped", (_, how, padding) =>
    withSets(
      { params: { ...padding, pb_mincircs: 15, pb_dropguards: 1 } },
      function* ({ client, guard, spoil }) {
        spoil(false, how)
        yield* until(() => levels(client, "legBuild").includes("extreme"), Effect.sleep(MINUTE), 15)
        for (const report of client.reports())
          expect(report).toMatchObject({ guard, stage: "legBuild", dropped: false })
      },
    ),
  )

  it("by choking them in use is reported, once the sets' probes have failed", () =>
    withSets({ params: { ...PADDED, pb_minuse: 3 } }, function* ({ client, guard, spoil, visit }) {
      spoil(true, dropped)
      const isReported = () => client.reports().some((it) => it.guard === guard && it.level === "extreme")
      yield* until(isReported, Effect.delay(visit, MINUTE), 5)
      for (const { stage } of client.reports()) expect(stage).toBe("legUse")
    }))
})

describe("honest guards have not one leg's failure counted", () => {
  const params = { ...STRICT, ...PADDED }
  const clean = (client) => Effect.map(Effect.sleep(5 * MINUTE), () => expect(client.reports()).toEqual([]))

  it.each(SEEDS)("on a slow line that pauses and breaks, seed %d", (seed) =>
    withSets({ seed, params }, function* ({ client, machine, visit }) {
      yield* Effect.replicateEffect(visit, 5)
      machine.set({ latency: 400, bandwidth: 4000 })
      const stall = (duration: number) =>
        Effect.suspend(() => {
          machine.set({ stalled: true })
          return Effect.map(Effect.sleep(duration), () => machine.set({ stalled: undefined }))
        })
      for (const trouble of [stall(15_000), stall(100_000), Effect.sync(() => machine.cut())]) {
        const staggered = [0, 3, 6].map((second) => Effect.delay(visit, second * 1000))
        yield* Effect.all([...staggered, Effect.delay(trouble, 6200)], { concurrency: "unbounded" })
        yield* Effect.sleep(MINUTE)
      }
      yield* clean(client)
    }),
  )

  it("when a destination is silent, since the exit answers the set's one probe", () =>
    withSets({ params }, function* ({ client, messages, sim, visit }) {
      yield* Effect.replicateEffect(visit, 5)
      sim.machine("silent.example").set({ offline: true })
      yield* Effect.timeoutOption(client.tor.connect("silent.example", 80), 5000)
      yield* client.tor.newIdentity()
      yield* clean(client)
      const isProbe = ({ reason, target }) => target?.port === 25 || reason === "EXITPOLICY"
      expect(
        messages()
          .flat()
          .filter(isProbe)
          .map(({ _tag }) => _tag)
          .sort(),
      ).toEqual(["Begin", "End"])
    }))

  it("when LINKED is late, and that leg does not join its set", () =>
    withSets({ params }, function* ({ client, messages, sim, visit }) {
      yield* Effect.replicateEffect(visit, 5)
      // A relay that stalls while another dials it would fail a build, and not merely hold it up.
      for (const exit of sim.relays.slice(4))
        for (const other of [...sim.authorities, ...sim.relays].filter((it) => it !== exit))
          yield* Effect.scoped(client.tor.circuit({ path: [other.fingerprint, exit.fingerprint] }))
      let stalled: any
      for (const relay of sim.relays)
        relay.set({
          messages: (it) => (
            it._tag === "ConfluxLinked" && !stalled && (stalled = relay).set({ stalled: true }),
            [it]
          ),
        })
      yield* Effect.zipRight(visit, Effect.sleep(30_000))
      stalled.set({ stalled: undefined })
      yield* clean(client)
      const handshakes = messages().map((leg) => leg.map(({ _tag }) => _tag).join(" "))
      expect(handshakes).toContain("ConfluxLink ConfluxLinked")
    }))
})
