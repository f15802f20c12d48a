import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Redacted from "effect/Redacted"
import * as Scope from "effect/Scope"
import { describe, expect, it } from "vitest"
import * as Sim from "../../../../src/entry/sim.ts"
import { loading } from "../../../../src/runtime/io/Loading.ts"
import {
  Network,
  type NetworkService,
  type Socket,
  type TlsSocket,
} from "../../../../src/runtime/services/Network.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { drain, simulateNetwork } from "../../../support/simulation.ts"
import { rngOf } from "../../../support/suites.ts"

const run = <A, E>(program: Parameters<typeof simulateNetwork<A, E>>[1]) =>
  simulateNetwork({ relays: 0, authorities: 1 }, program)

const machines = Effect.gen(function* () {
  const sim = yield* Sim.Simulation
  const [a, b] = [sim.addMachine("a"), sim.addMachine("b")]
  const networkOf = (machine: Sim.Machine) => Effect.provide(Network, sim.services(machine))
  return {
    sim,
    a,
    b,
    netA: yield* networkOf(a),
    netB: yield* networkOf(b),
    at: { address: b.addresses[0]!, port: 7 },
  }
})

/** Both ends of a connection to port 7, and what closes the near one. */
const connected = (from: NetworkService, to: NetworkService, address: string) =>
  Effect.gen(function* () {
    const accepted = yield* Deferred.make<Socket>()
    const at = yield* to.listen({ address, port: 7 }, (socket) =>
      Effect.zipRight(Deferred.succeed(accepted, socket), Effect.never),
    )
    const scope = yield* Scope.make()
    const close = Scope.close(scope, Exit.void)
    yield* Effect.addFinalizer(() => close)
    const near = yield* Scope.extend(from.dial(at), scope)
    return { near, far: yield* accepted, close }
  })

/** Two machines, and both ends of a connection between them. */
const pair = Effect.gen(function* () {
  const all = yield* machines
  return { ...all, ...(yield* connected(all.netA, all.netB, all.at.address)) }
})

const timed = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.gen(function* () {
    const before = yield* Clock.currentTimeMillis
    const value = yield* effect
    return { value, took: (yield* Clock.currentTimeMillis) - before }
  })

const data = rngOf("wire")(20_000)
const send = (socket: Socket, bytes = data) => Effect.zipRight(socket.write(bytes), socket.end)

describe("a simulated connection", () => {
  it("delivers after the latency of the network and of both machines", () =>
    run(
      Effect.gen(function* () {
        const { a, b, far, near } = yield* pair
        a.set({ latency: 5 })
        b.set({ latency: 100 })
        yield* send(near)
        const { took, value } = yield* timed(drain(far))
        expect(took).toBe(115)
        expect(value).toEqual({ bytes: data, reads: 1, error: undefined })
        expect(far.remote?.address).toBe(a.addresses[0])
      }),
    ))

  it("keeps to the bandwidth", () =>
    run(
      Effect.gen(function* () {
        const { b, far, near } = yield* pair
        b.set({ bandwidth: 2000 })
        yield* send(near)
        expect((yield* timed(drain(far))).took).toBe(10_010)
      }),
    ))

  it("keeps the order when the latency falls", () =>
    run(
      Effect.gen(function* () {
        const { a, far, near } = yield* pair
        a.set({ latency: 1000 })
        yield* near.write(Uint8Array.of(1))
        a.set({ latency: undefined })
        yield* send(near, Uint8Array.of(2))
        expect((yield* drain(far)).bytes).toEqual(Uint8Array.of(1, 2))
      }),
    ))

  it("splits reads", () =>
    run(
      Effect.gen(function* () {
        const { a, far, near } = yield* pair
        a.set({ split: 100 })
        yield* send(near)
        const { bytes, reads } = yield* drain(far)
        expect(bytes).toEqual(data)
        expect(reads).toBeGreaterThan(data.length / 100)
      }),
    ))

  it("stalls reads and loses nothing", () =>
    run(
      Effect.gen(function* () {
        const { b, far, near } = yield* pair
        b.set({ stalled: true })
        yield* send(near)
        yield* Effect.fork(
          Effect.delay(
            Effect.sync(() => b.set({ stalled: false })),
            "1 minute",
          ),
        )
        expect(yield* timed(drain(far))).toMatchObject({
          took: 60_000,
          value: { bytes: data, error: undefined },
        })
      }),
    ))

  it("makes a writer wait for a reader", () =>
    run(
      Effect.gen(function* () {
        const { far, near } = yield* pair
        let written = 0
        yield* Effect.fork(Effect.forever(Effect.map(near.write(data), () => (written += data.length))))
        yield* Effect.sleep("1 minute")
        const stopped = written
        expect(stopped).toBeLessThan(2 ** 20)
        yield* far.read
        yield* Effect.sleep("1 minute")
        expect(written).toBeGreaterThan(stopped)
      }),
    ))

  it("is cut after exactly so many bytes, and both ends see a failure", () =>
    run(
      Effect.gen(function* () {
        const { b, far, near } = yield* pair
        b.cut({ afterBytes: 777 })
        yield* send(near)
        expect(yield* drain(far)).toMatchObject({ bytes: data.subarray(0, 777), error: { reason: "reset" } })
        expect((yield* drain(near)).error?.reason).toBe("reset")
      }),
    ))

  it("tells an abort from an end, and can still answer after an end", () =>
    run(
      Effect.gen(function* () {
        const { far, near } = yield* pair
        yield* send(near)
        expect((yield* drain(far)).error).toBeUndefined()
        yield* Effect.zipRight(far.write(data), far.abort)
        expect(yield* drain(near)).toMatchObject({ bytes: data, error: { reason: "reset" } })
      }),
    ))

  it("is reset at the next write, if the peer closed while it was offline", () =>
    run(
      Effect.gen(function* () {
        const { a, close, far } = yield* pair
        a.set({ offline: true })
        yield* Effect.zipRight(close, Effect.sleep("1 minute"))
        a.set({ offline: false })
        yield* far.write(data)
        expect(yield* timed(drain(far))).toMatchObject({ took: 10, value: { error: { reason: "reset" } } })
      }),
    ))

  it("never ends cleanly after losing bytes offline", () =>
    run(
      Effect.gen(function* () {
        const { b, far, near } = yield* pair
        b.set({ offline: true })
        yield* send(near)
        expect(yield* timed(drain(far))).toMatchObject({
          took: 15 * 60_000,
          value: { bytes: Bytes.empty, error: { reason: "reset" } },
        })
      }),
    ))
})

/** Sends `length` bytes, and gives the fiber that tells when the last of them has been read. */
const transfer = (from: Socket, to: Socket, length: number) =>
  Effect.zipRight(
    Effect.fork(Effect.ignore(send(from, new Uint8Array(length)))),
    Effect.fork(Effect.map(timed(drain(to)), ({ took }) => took)),
  )

/** A machine with a line of 20 kB/s, and connections from it to other machines. */
const slowLine = Effect.gen(function* () {
  const { a, netA, sim } = yield* machines
  a.set({ bandwidth: 20_000 })
  const connect = (faults: Sim.Faults = {}) =>
    Effect.gen(function* () {
      const peer = sim.addMachine()
      peer.set(faults)
      return yield* connected(netA, yield* Effect.provide(Network, sim.services(peer)), peer.addresses[0]!)
    })
  return { a, netA, one: yield* connect(), two: yield* connect(), connect }
})

describe("a shared line", () => {
  it.each([
    ["up", "near", "far"],
    ["down", "far", "near"],
  ] as const)("is divided equally going %s, and a connection's share passes to the others", (_, from, to) =>
    run(
      Effect.gen(function* () {
        const { one, two } = yield* slowLine
        const large = yield* transfer(one[from], one[to], 500_000)
        yield* Effect.sleep(1000)
        const small = yield* transfer(two[from], two[to], 10_000)
        expect(yield* Fiber.join(small)).toBeCloseTo(1010, -1)
        expect(yield* Fiber.join(large)).toBeCloseTo(25_510, -1)
      }),
    ),
  )

  it("carries both ways at once, and leaves loopback alone", () =>
    run(
      Effect.gen(function* () {
        const { netA, one } = yield* slowLine
        const local = yield* connected(netA, netA, "127.0.0.1")
        const transfers = [
          yield* transfer(one.near, one.far, 20_000),
          yield* transfer(one.far, one.near, 20_000),
          yield* transfer(local.near, local.far, 20_000),
        ]
        expect(yield* Effect.forEach(transfers, Fiber.join)).toEqual([1010, 1010, 0])
      }),
    ))

  it("gives a connection no more than its other line takes", () =>
    run(
      Effect.gen(function* () {
        const { connect, one } = yield* slowLine
        const narrow = yield* connect({ bandwidth: 2000 })
        const slow = yield* transfer(narrow.near, narrow.far, 40_000)
        const fast = yield* transfer(one.near, one.far, 180_000)
        expect(yield* Fiber.join(fast)).toBeCloseTo(10_010, -3)
        expect(yield* Fiber.join(slow)).toBeCloseTo(20_010, -1)
      }),
    ))

  it.each([
    [20_000, 1460],
    [10_000_000, 65_536],
  ])("of %i bytes a second delivers %i bytes at a time", (bandwidth, segment) =>
    run(
      Effect.gen(function* () {
        const { a, one } = yield* slowLine
        a.set({ bandwidth })
        yield* one.far.write(new Uint8Array(500_000))
        expect((yield* one.near.read)?.length).toBe(segment)
      }),
    ),
  )

  it.each([
    ["its reader closes", ({ close }) => close, 0],
    ["its writer aborts", ({ far }) => far.abort, 0],
    ["it is cut", ({ peer }) => Effect.sync(() => peer.cut()), 0],
    ["its writer is offline", ({ peer }) => Effect.sync(() => peer.set({ offline: true })), 100],
    ["its writer is stalled", ({ peer }) => Effect.sync(() => peer.set({ stalled: true })), 100],
    ["its reader's buffer is full", () => Effect.void, 7000],
  ])("is not used by a connection once %s", (_, stop, after) =>
    run(
      Effect.gen(function* () {
        const { one, two } = yield* slowLine
        yield* one.far.write(new Uint8Array(500_000))
        yield* stop({ ...one, peer: (yield* Sim.Simulation).machine(one.near.remote!.address) })
        yield* Effect.sleep(after)
        expect(yield* Fiber.join(yield* transfer(two.far, two.near, 20_000))).toBe(1010)
      }),
    ),
  )

  it("loses nothing to an abort once the socket has drained", () =>
    run(
      Effect.gen(function* () {
        const { one } = yield* slowLine
        yield* Effect.all([one.near.write(data), one.near.drained!, one.near.abort])
        expect(yield* drain(one.far)).toMatchObject({ bytes: data, error: { reason: "reset" } })
      }),
    ))

  it("still carries what was written before a close", () =>
    run(
      Effect.gen(function* () {
        const { one } = yield* slowLine
        yield* Effect.zipRight(one.near.write(data), one.close)
        expect(yield* timed(drain(one.far))).toMatchObject({
          took: 1010,
          value: { bytes: data, error: undefined },
        })
      }),
    ))

  it.each([
    [1000, 500 + 10_000],
    [100_000, 500 + 100],
    [undefined, 500],
  ])("applies a change to %s to what is queued", (bandwidth, took) =>
    run(
      Effect.gen(function* () {
        const { a, one } = yield* slowLine
        const download = yield* transfer(one.far, one.near, 20_000)
        yield* Effect.sleep(500)
        a.set({ bandwidth })
        expect(yield* Fiber.join(download)).toBeCloseTo(took + 10, -1)
      }),
    ),
  )

  it("carries nothing during a stall, and goes on after it even for a writer that has closed", () =>
    run(
      Effect.gen(function* () {
        const { a, one } = yield* slowLine
        a.set({ stalled: true })
        yield* Effect.zipRight(one.near.write(data), one.close)
        yield* Effect.sleep("90 seconds")
        a.set({ stalled: false })
        expect(yield* timed(drain(one.far))).toMatchObject({
          took: 1010,
          value: { bytes: data, error: undefined },
        })
      }),
    ))
})

describe("what a socket's peer has not acknowledged", () => {
  /** The count after each of these waits. */
  const samples = (socket: Socket, ...waits: Array<number>) =>
    Effect.forEach(waits, (wait) => Effect.delay(socket.unacknowledged!(0), wait))

  it("counts bytes until a round trip has passed", () =>
    run(
      Effect.gen(function* () {
        const { near } = yield* pair
        yield* near.write(data)
        expect(yield* samples(near, 0, 19, 1)).toEqual([20_000, 20_000, 0])
      }),
    ))

  it.each(["near", "far"] as const)("falls as the slow line carries it, from the %s end", (from) =>
    run(
      Effect.gen(function* () {
        const { one } = yield* slowLine
        yield* one[from].write(data)
        expect(yield* samples(one[from], 92, 1, 73, 854)).toEqual([20_000, 18_540, 17_080, 0])
      }),
    ),
  )

  it.each(["stalled", "offline"] as const)("stays while the peer is %s", (fault) =>
    run(
      Effect.gen(function* () {
        const { b, near } = yield* pair
        b.set({ [fault]: true })
        yield* near.write(data)
        expect(yield* samples(near, 60_000)).toEqual([20_000])
        b.set({ stalled: false })
        expect(yield* samples(near, 10)).toEqual([fault === "stalled" ? 0 : 20_000])
      }),
    ),
  )

  it.each([
    ["a stall ends", { stalled: true }, 1000, ({ b }) => Effect.sync(() => b.set({ stalled: false }))],
    ["the silent peer is cut off", { offline: true }, 1000, ({ b }) => Effect.sync(() => b.cut())],
    ["the peer reads", {}, 500_000, ({ far }) => Effect.asVoid(far.read)],
  ])("is not told to one who waits until %s", (_, faults, length, release) =>
    run(
      Effect.gen(function* () {
        const both = yield* pair
        both.b.set(faults)
        yield* both.near.write(new Uint8Array(length))
        const asking = yield* Effect.fork(timed(both.near.unacknowledged!(50)))
        yield* Effect.delay(release(both) as Effect.Effect<void>, 60_000)
        expect((yield* Fiber.join(asking)).took).toBe(60_000)
        expect((yield* timed(both.near.unacknowledged!(50))).took).toBe(50)
      }),
    ),
  )

  it("counts what the peer's receive buffer has no room for", () =>
    run(
      Effect.gen(function* () {
        const { far, near } = yield* pair
        yield* near.write(new Uint8Array(500_000))
        expect(yield* samples(near, 60_000)).toEqual([500_000 - 131_072])
        yield* far.read
        expect(yield* samples(near, 10)).toEqual([0])
      }),
    ))
})

describe("a dial", () => {
  it.each(["a", "b"] as const)("waits while %s is stalled, and then connects", (name) =>
    run(
      Effect.gen(function* () {
        const { at, netA, sim } = yield* pair
        sim.machine(name).set({ stalled: true })
        const dial = yield* Effect.fork(timed(netA.dial(at)))
        yield* Effect.sleep("90 seconds")
        sim.machine(name).set({ stalled: false })
        expect((yield* Fiber.join(dial)).took).toBe(90_020)
      }),
    ),
  )

  it.each([
    ["down", "refused", 20],
    ["offline", "timeout", 127_020],
    ["blocked", "timeout", 127_020],
    ["stalled", "timeout", 127_020],
  ] as const)("to a machine that is %s fails as %s", (fault, reason, took) =>
    run(
      Effect.gen(function* () {
        const { a, at, b, netA } = yield* pair
        if (fault === "blocked") a.set({ blocked: [b] })
        else b.set({ [fault]: true })
        expect(yield* timed(Effect.flip(netA.dial(at)))).toMatchObject({ took, value: { reason } })
        expect(a.dialled()).toEqual([{ ...at, attempts: 2 }])
      }),
    ),
  )

  it("takes no name, and finds only its own machine on loopback", () =>
    run(
      Effect.gen(function* () {
        const { netA, netB } = yield* machines
        const local = yield* netA.listen({ address: "127.0.0.1", port: 0 }, (socket) =>
          Effect.ignore(send(socket)),
        )
        expect((yield* Effect.flatMap(netA.dial(local), drain)).bytes).toEqual(data)
        expect((yield* Effect.flip(netB.dial(local))).reason).toBe("refused")
        expect((yield* Effect.flip(netA.listen(local, () => Effect.void))).reason).toBe("inUse")
        expect((yield* Effect.flip(netA.dial({ address: "example.org", port: 80 }))).reason).toBe("denied")
      }),
    ))

  it("under TLS gives the certificate, and keys that only the two ends share", () =>
    run(
      Effect.gen(function* () {
        const { at, netA, netB, sim } = yield* machines
        const certificate = Uint8Array.of(1, 2, 3)
        const keyOf = (socket: TlsSocket, label = "label") => socket.exportKey(label, certificate, 32)
        yield* netB.listenTls(at, { certificate, privateKey: Redacted.make(Bytes.empty) }, (socket) =>
          Effect.ignore(send(socket, keyOf(socket))),
        )
        yield* Effect.scoped(
          Effect.gen(function* () {
            const dial = netA.dialTls(at, { serverName: "b" })
            const [one, two] = [yield* dial, yield* dial]
            expect(one.certificate).toEqual(certificate)
            expect((yield* drain(one)).bytes).toEqual(keyOf(one))
            expect(keyOf(one)).not.toEqual(keyOf(two))
            expect(keyOf(one)).not.toEqual(keyOf(one, "other"))
            expect(sim.openConnections()).toBe(2)
          }),
        )
        expect(sim.openConnections()).toBe(0)
      }),
    ))
})

describe("virtual time", () => {
  const realDelay = () => new Promise((resolve) => setTimeout(resolve, 20))
  const immediates = async () => {
    for (let i = 0; i < 20; i++) await new Promise((resolve) => process.nextTick(() => setImmediate(resolve)))
  }

  it.each([
    ["fibers run", () => Effect.repeatN(Effect.yieldNow(), 10_000)],
    ["immediates run", () => Effect.promise(immediates)],
    ["a module loads", () => Effect.promise(() => loading(realDelay()))],
    ["it is paused", (sim: Sim.SimulationService) => sim.pause(Effect.promise(realDelay))],
  ])("stands still while %s", (_, work) =>
    run(
      Effect.gen(function* () {
        yield* Effect.fork(Effect.forever(Effect.sleep(1)))
        expect((yield* timed<unknown, never, never>(work(yield* Sim.Simulation))).took).toBe(0)
        expect((yield* timed(Effect.sleep(5))).took).toBe(5)
      }),
    ),
  )

  it("gives each machine a clock that can be wrong, jump and sleep", () =>
    run(
      Effect.gen(function* () {
        const { a, sim } = yield* machines
        const onA = <A>(effect: Effect.Effect<A>) => Effect.provide(effect, sim.services(a))
        const timer = yield* Effect.fork(timed(onA(Effect.sleep(1000))))
        yield* Effect.sleep(400)
        a.set({ clockOffset: -86_400_000 })
        a.suspend(5000)
        expect((yield* onA(Clock.currentTimeMillis)) - sim.now()).toBe(-86_400_000)
        expect((yield* Fiber.join(timer)).took).toBe(6000)
      }),
    ))
})
