/** A client's and an exit's real tunnels, joined by legs whose cells a test delivers, drops or forges. */
import * as Effect from "effect/Effect"
import { copyOf } from "../../../../src/protocol/Copy.ts"
import * as ConfluxSet from "../../../../src/runtime/circuit/ConfluxSet.ts"
import * as Tunnel from "../../../../src/runtime/circuit/Tunnel.ts"
import { CircuitError } from "../../../../src/runtime/errors.ts"
import * as MemoryQuota from "../../../../src/runtime/io/MemoryQuota.ts"
import * as ConfluxSets from "../../../../src/runtime/relay/ConfluxSets.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"
import { rngOf, suite } from "../../../support/suites.ts"

export type Side = "client" | "exit"
export const SIDES = ["client", "exit"] as const

export const run = (body) => Effect.runPromise(Effect.scoped(Effect.gen(body)) as any)

/** Lets other fibers catch up. */
export const turns = Effect.replicateEffect(Effect.yieldNow(), 4, { discard: true })

export const ends = ({ params: given = {}, memory = MemoryQuota.MAX_UNREAD, sets = 16 } = {}) => {
  const params = { ...defaults, ...given }
  const clock = { now: 0 }
  const worldOf = (side: Side): any => ({
    suite,
    rng: rngOf(side),
    monotonic: () => clock.now,
    memory: MemoryQuota.make(memory),
  })
  const worlds = { client: worldOf("client"), exit: worldOf("exit") }
  const terms = { params, destination: "exit", sendmeIncrement: 31 } as const
  const timers: Array<Effect.Effect<void>> = []
  const setFor = ConfluxSets.make(worlds.exit, sets, (timer) => timers.push(timer))
  /** Lets the exit's timers run out at once. */
  const expire = Effect.clockWith((real) =>
    Effect.withClock(
      Effect.suspend(() => Effect.all(timers.splice(0))),
      Object.create(real, { sleep: { value: () => Effect.void } }),
    ),
  )
  const asked: Array<Tunnel.Incoming> = []
  const legs: Array<ReturnType<typeof addLeg>> = []
  let cells = 0

  const addLeg = (maxData = 498, atExit: Partial<Tunnel.Options> = {}) => {
    const endOf = (side: Side, options: Partial<Tunnel.Options>) => {
      const peer = () => leg[side === "client" ? "exit" : "client"]
      const close = (reason: "protocol" | "destroyed" | "linkLost", why: string) => {
        if (end.ending) return
        end.ending = why
        peer().coming.push(["DESTROY"])
        end.tunnel.close(new CircuitError({ reason, message: why }))
      }
      const carrier = {
        circuitId: legs.length,
        maxData,
        send: (message) => {
          if (end.ending) return undefined
          if (message._tag === "Data" && message.data.length > maxData) throw new Error("A cell is overfull.")
          const digest = new Uint8Array(Uint32Array.of(++cells).buffer)
          end.sent.push(copyOf(message))
          peer().coming.push([copyOf(message), digest])
          return digest
        },
        violation: (problem: string) => close("protocol", problem),
        close: (reason: string) => close("destroyed", reason),
        backlog: () => 0,
      }
      const end = {
        tunnel: Tunnel.make(worlds[side], carrier, { ...terms, ...options }),
        coming: [] as Array<[any, Uint8Array?]>,
        sent: [] as Array<any>,
        /** Why this end closed the circuit, if it has. */
        ending: undefined as string | undefined,
        /** As on the batched path, the bytes are overwritten after the call. */
        receive: (message, digest: Uint8Array = new Uint8Array(4)) => {
          if (message === "DESTROY") return close("destroyed", message)
          if (!end.ending) end.tunnel.receive(message, digest)
          message.data?.fill(0xee)
        },
        deliver: (count = Infinity) => {
          for (const [message, digest] of end.coming.splice(0, count)) end.receive(message, digest)
        },
        lose: () => close("linkLost", "lost"),
      }
      return end
    }
    const leg: Record<Side, ReturnType<typeof endOf>> = {
      client: endOf("client", {}),
      exit: endOf("exit", { onRequest: (incoming) => asked.push(incoming), setFor, ...atExit }),
    }
    legs.push(leg)
    return leg
  }

  const newSet = () =>
    ConfluxSet.make(worlds.client, { ...terms, nonce: worlds.client.rng(32), onEnded: () => {} })

  /** Links a leg whose round trip takes so many ms. */
  const link = (set: ConfluxSet.ConfluxSet, leg = addLeg(), rtt = 10) =>
    Effect.gen(function* () {
      const linked = yield* Effect.fork(Effect.either(leg.client.tunnel.link(set)))
      yield* turns
      for (const side of ["exit", "client", "exit"] as const) {
        clock.now += rtt / 2
        leg[side].deliver()
      }
      yield* linked
      return leg
    })

  /** Delivers everything, until nothing more is sent. */
  const settle = Effect.gen(function* () {
    do {
      clock.now++
      for (const leg of legs) for (const side of SIDES) leg[side].deliver()
      yield* turns
    } while (legs.some((leg) => SIDES.some((side) => leg[side].coming.length > 0)))
  })

  /** Opens a stream through a leg's tunnel, and gives both of its ends. */
  const open = (leg = legs[0]!) =>
    Effect.gen(function* () {
      const { connection } = yield* leg.client.tunnel.open({ _tag: "Begin", target: { host: "a", port: 80 } })
      yield* settle
      const exit = yield* asked.at(-1)!.accept()
      yield* settle
      return { client: connection, exit }
    })

  return { clock, legs, asked, addLeg, newSet, link, settle, expire, open }
}
