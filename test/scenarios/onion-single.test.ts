/** Single onion services: what they dial, and what they are kept apart from. */
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import * as SingleOnion from "../../src/protocol/onion/SingleOnion.ts"
import * as Core from "../../src/runtime/client/Core.ts"
import * as Options from "../../src/runtime/client/Options.ts"
import * as DirectCircuits from "../../src/runtime/onion/service/DirectCircuits.ts"
import { parse as parseBridge } from "../../src/spec/Bridge.ts"
import { tapDirectories } from "../support/onion-descriptors.ts"
import { echoing, hosted, small, visit } from "../support/onion-scenario.ts"
import { MINUTE, right } from "../support/relays.ts"
import { echo } from "../support/scenario.ts"

const single = { dangerouslyNonAnonymous: true }
const everyone = (sim) => [...sim.authorities, ...sim.relays]
const hasDialled = (machine, { addresses }) =>
  machine.dialled().some(({ address }) => addresses.includes(address))

/** Notes the lengths of the circuits on which a machine sends each kind of message. */
const watchLengths = () => {
  const sent: Array<any> = []
  const trace = (entry: any) =>
    void (entry._tag === "Message" && entry.direction === "sent" && sent.push(entry))
  const lengths = ({ name }, tag: string) => [
    ...new Set(
      sent.filter(({ message, on }) => on === name && message._tag === tag).map(({ hop }) => hop + 1),
    ),
  ]
  return { lengths, trace, forget: () => void (sent.length = 0) }
}

const refusal = (effect) => Effect.map(Effect.flip(effect), ({ _tag, message }: any) => `${_tag}: ${message}`)

describe("a single onion service", () => {
  it("says what it is, meets visitors over one hop, and uploads over full paths", () => {
    const { forget, lengths, trace } = watchLengths()
    return small({ trace }, function* (sim) {
      const { published } = tapDirectories(sim)
      const machine = sim.addMachine()
      const tor = yield* sim.client({ machine, prebuild: false })
      yield* tor.relays()
      forget()
      const { address } = yield* tor.hostOnion({ ports: { 7: echoing }, ...single })
      expect(yield* visit(sim, address)).toBe("ping")
      expect(published(address).map(({ singleOnion }) => singleOnion)).toEqual([true, true])
      expect(["EstablishIntro", "Rendezvous1", "BeginDir"].map((tag) => lengths(machine, tag))).toEqual([
        [1],
        [1],
        [4],
      ])
    })
  })

  it("takes full paths to the relays that it cannot reach", () => {
    const { lengths, trace } = watchLengths()
    return small({ trace, relays: 7 }, function* (sim) {
      const machine = sim.addMachine()
      machine.set({ blocked: sim.relays.slice(2) })
      const { address, service } = yield* hosted(sim, { ...single, introductionPoints: 5 }, machine)
      yield* Effect.sleep(2 * MINUTE)
      expect((yield* service.status).introductionPoints).toBe(5)
      expect(lengths(machine, "EstablishIntro")).toContain(4)
      const tor = yield* sim.client({ prebuild: false })
      for (let n = 0; n < 20 && !lengths(machine, "Rendezvous1").includes(4); n++)
        expect(yield* echo(tor, { isolation: `${n}` }, address)).toBe("ping")
      expect(lengths(machine, "Rendezvous1")).toContain(4)
    })
  })

  it("dials no relay that the entry rules exclude", () =>
    small({}, function* (sim) {
      const [allowed, ...others] = sim.relays
      const paths = { entry: { only: [allowed!.fingerprint, sim.authorities[0]!.fingerprint] } }
      const { address, machine } = yield* hosted(sim, single, sim.addMachine(), { paths })
      for (let n = 0; n < 3; n++) expect(yield* visit(sim, address)).toBe("ping")
      expect(others.filter((relay) => hasDialled(machine, relay))).toEqual([])
    }))

  it("dials a relay where the consensus has it, and builds only so many circuits at once", () =>
    small({}, function* (sim) {
      const [machine, bystander] = [sim.addMachine(), sim.addMachine()]
      const settings = yield* Options.resolve({ network: sim.network })
      const core = yield* Effect.provide(Core.make(settings), sim.services(machine))
      const relay: any = (yield* core.directory.complete).netDir.relays[1]
      const { build } = DirectCircuits.make(core)
      const misplaced = { ...relay, endpoints: [{ address: bystander.addresses[0], port: 22 }] }
      expect(build({ ...misplaced, rsaIdentity: new Uint8Array(20) })).toBeUndefined()
      expect((yield* build(misplaced)!).hops).toHaveLength(1)
      expect(hasDialled(machine, bystander)).toBe(false)

      for (const it of everyone(sim)) it.set({ stalled: true })
      const other: any = (yield* core.directory.complete).netDir.relays[2]
      for (let n = 0; n < SingleOnion.MAX_BUILDING; n++)
        yield* Effect.forkScoped(Effect.ignore(build(relay)!))
      yield* Effect.sleep(1)
      expect(build(other)).toBeUndefined()
      yield* Effect.sleep(SingleOnion.TIMEOUT)
      expect([build(relay) !== undefined, build(other) !== undefined]).toEqual([false, true])
    }))
})

describe("a client", () => {
  const uses = (tor) => [
    () => echo(tor),
    () => tor.resolve("example.org"),
    () => tor.circuit(),
    () => tor.hostOnion({ ports: { 7: echoing }, wait: false }),
  ]
  const hostSingle = (tor) => tor.hostOnion({ ports: { 7: echoing }, wait: false, ...single })

  it("that has hosted a single onion service does nothing anonymous, even after it", () =>
    small({}, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      const { address }: any = yield* Effect.scoped(Effect.zipRight(hostSingle(tor), hostSingle(tor)))
      for (const use of [...uses(tor), () => echo(tor, {}, address), () => tor.fetch("http://example.org/")])
        expect(yield* refusal(use())).toMatch(/^InputError: .*is not anonymous/)
    }))

  it("that has been used anonymously hosts no single onion service", () =>
    small({}, function* (sim) {
      for (const index of uses(undefined).keys()) {
        const tor = yield* sim.client({ prebuild: false })
        yield* Effect.scoped(uses(tor)[index]!())
        expect(yield* refusal(hostSingle(tor))).toMatch(/^InputError: .*used anonymously/)
      }
    }))

  it("with bridges hosts none", () =>
    small({ bridges: 1 }, function* (sim) {
      const tor = yield* sim.client({ bridges: [right(parseBridge(sim.bridges[0]!.line))] })
      expect(yield* refusal(hostSingle(tor))).toMatch(/^InputError: .*bridges/)
      expect(yield* echo(tor)).toBe("ping")
    }))
})
