/** Streams through our exit and our service's forwarded ports, with peers that are slow, rude or paused. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { publicParams } from "effect-tor/sim"
import { describe, expect, it } from "vitest"
import { pattern } from "../interop/network/pattern.ts"
import { sha256 } from "../support/connector.ts"
import { endingAsArti } from "../support/endings.ts"
import { echoing, hosted } from "../support/onion-scenario.ts"
import { echoOn, scenario } from "../support/scenario.ts"
import { drain } from "../support/simulation.ts"

const BODY = pattern(300_000)
const params = { ...publicParams, nf_ito_low: 0, nf_ito_high: 0 }

const on = (ports, body) =>
  scenario({ authorities: 1, relays: 6, params, hosts: { "peer.test": { ports } } }, body)

/** Reads a piece after each pause, and writes in between. */
const slowly = (connection, pause: number) =>
  Effect.map(
    drain({
      ...connection,
      read: Effect.sleep(pause).pipe(
        Effect.zipRight(Effect.ignore(Effect.suspend(() => connection.write(Uint8Array.of(1))))),
        Effect.zipRight(connection.read),
      ),
    }),
    ({ bytes, error }: any) => [bytes.length, sha256(bytes), error?.reason],
  )
const all = (reason?: string, body = BODY) => [body.length, sha256(body), reason]

/** Answers the first bytes with the body, and ends in this way. */
const answering = (how: "end" | "abort") => ({
  raw: (socket) => Effect.all([socket.read, socket.write(Uint8Array.from(BODY)), socket[how]]),
})

/** The host to connect to: the peer itself, or an onion service that forwards to it. */
const wayTo = function* (sim, way: string) {
  if (way === "an exit") return "peer.test"
  return (yield* hosted(sim, { ports: { 80: `${sim.machine("peer.test").addresses[0]}:80` } })).address
}

describe.each([true, false])("with congestion control: %s", (congestionControl) => {
  describe.each(["an exit", "a forwarded port"])("through %s", (way) => {
    it("a reset, and a pause of 90 s before it, come after all of the destination's bytes", () =>
      on({ 80: answering("abort") }, function* (sim) {
        const host = yield* wayTo(sim, way)
        const machine = sim.addMachine()
        const tor = yield* sim.client({ machine, congestionControl, prebuild: false })
        for (const optimistic of [false, true]) {
          const connection = yield* tor.connect(host, 80, { optimistic })
          yield* connection.write(Uint8Array.of(1))
          const first = yield* connection.read
          machine.set({ stalled: true })
          yield* Effect.sleep(90_000)
          machine.set({ stalled: false })
          expect(yield* slowly(connection, 1000)).toEqual(all("CONNRESET", BODY.subarray(first.length)))
        }
      }))

    it("a slow destination that is writing gets all of an upload, long after its END", () => {
      const upload = pattern(congestionControl ? 1_500_000 : 1_200_000)
      let received
      const raw = (socket) => Effect.map(slowly(socket, 20_000), (it) => (received = it))
      return on({ 80: { raw } }, function* (sim) {
        const host = yield* wayTo(sim, way)
        const tor = yield* sim.client({ congestionControl, prebuild: false })
        sim.machine("peer.test").set({ split: 65_536 })
        const connection = yield* tor.connect(host, 80)
        yield* Effect.zipRight(connection.write(upload), connection.end)
        while (!received) yield* Effect.sleep(60_000)
        expect(received).toEqual(all(undefined, upload))
      })
    })
  })

  it("a service's MISC is a clean end, and a service that shuts down gives none", () =>
    on({}, function* (sim) {
      endingAsArti()
      const send = (connection) => connection.write(Uint8Array.from(BODY))
      const ports = { 1: send, 2: (connection) => Effect.zipRight(send(connection), Effect.never) }
      const [host, scope] = [yield* sim.client({ prebuild: false }), yield* Scope.make()]
      const { address }: any = yield* Scope.extend(host.hostOnion({ ports }), scope)
      const tor = yield* sim.client({ congestionControl, prebuild: false })
      expect(yield* slowly(yield* tor.connect(address, 1), 1000)).toEqual(all())
      const reading = yield* Effect.fork(drain(yield* tor.connect(address, 2)))
      yield* Effect.sleep(5000)
      yield* Scope.close(scope, Exit.void)
      const { bytes, error }: any = yield* Fiber.join(reading)
      expect([bytes.length, error?._tag]).toEqual([BODY.length, expect.stringMatching(/Error$/)])
    }))
})

it.each([
  [2, "ping"],
  [3, "protocol"],
])("after some 120 cells and END, an exit's %i SENDMEs leave the circuit with: %s", (count, outcome) =>
  on(
    { 80: { raw: (socket) => Effect.zipRight(Effect.sleep(5000), socket.end) }, 7: { raw: echoing } },
    function* (sim) {
      const messages = (message) => {
        if (message._tag === "StreamSendme") return []
        const late = { _tag: "StreamSendme", streamId: message.streamId }
        return message._tag === "End" ? [message, ...Array(count).fill(late)] : [message]
      }
      const tor = yield* sim.client({ congestionControl: false, prebuild: false })
      const [beside, connection] = [yield* tor.connect("peer.test", 7), yield* tor.connect("peer.test", 80)]
      for (const relay of sim.relays) relay.set({ messages })
      yield* connection.write(new Uint8Array(120 * 498))
      yield* Effect.sleep(10_000)
      expect(yield* connection.read).toBeUndefined()
      expect(yield* Effect.catchAll(echoOn(beside), (error: any) => Effect.succeed(error.reason))).toBe(
        outcome,
      )
    },
  ),
)
