/** Circuit padding between a client and our relays, as the client and its guard see it. */
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import { hosted, small } from "../support/onion-scenario.ts"
import { DROP, negotiated, transcripts } from "../support/padding.ts"
import { MINUTE } from "../support/relays.ts"
import { echo, timed } from "../support/scenario.ts"

/** Runs `body` with a client, a service, and what the client's circuits have carried. */
const visiting = ({ client = {}, ...options }: any, body: (it: any) => Generator<any, any, any>) => {
  const { having, tap } = transcripts()
  const atGuard = new Map<number, string>()
  const problems: Array<string> = []
  const trace = (entry) => {
    if (entry.on === "visitor") {
      tap(entry)
      if (entry.detail?.includes("unexpected")) problems.push(entry.detail)
    } else if (entry._tag === "Cell" && !entry.peer && entry.cell._tag.startsWith("Relay")) {
      const { circuitId } = entry.cell
      atGuard.set(circuitId, (atGuard.get(circuitId) ?? "") + (entry.direction === "received" ? ">" : "<"))
    }
  }
  return small({ ...options, trace }, function* (sim) {
    const { address } = yield* hosted(sim)
    const tor = yield* sim.client({ machine: sim.addMachine("visitor"), prebuild: false, ...client })
    const visit = (isolation?: string) => echo(tor, { isolation }, address)
    const [introductions, rendezvous] = [() => having("[Introduce1]"), () => having("[EstablishRendezvous]")]
    const open = () => introductions().filter(({ text }) => !text.endsWith("Closed")).length
    const tamper = (messages) => [...sim.authorities, ...sim.relays].forEach((it) => it.set({ messages }))
    yield* body({
      sim,
      tor,
      address,
      visit,
      having,
      introductions,
      rendezvous,
      open,
      tamper,
      atGuard,
      problems,
    })
  })
}

/** On lines this short, INTRODUCE_ACK comes before the second hop has finished. */
const NEAR = { latency: 1 }

describe("an honest second hop", () => {
  it.each([1, 2, 3])("makes both circuits begin as a web circuit does, for the guard (seed %d)", (seed) =>
    visiting({ seed, latency: 40 }, function* ({ atGuard, introductions, problems, rendezvous, visit }) {
      expect(yield* visit()).toBe("ping")
      const [[introduction], [meeting]] = [introductions(), rendezvous()]
      expect(introduction.text).toMatch(
        /^\[Introduce1] \[START] START:OK (Drop ){7,9}STOP:OK IntroduceAck Closed$/,
      )
      expect(meeting.text).toMatch(
        /^\[EstablishRendezvous] RendezvousEstablished \[START] \[Drop] START:OK Drop Rendezvous2 \[Begin]/,
      )
      // Proposal 302: two EXTEND2s, BEGIN and CONNECTED, two cells out, and then cells in.
      const web = "><><><>><<"
      expect([introduction, meeting].map(({ id }) => atGuard.get(id).slice(0, 10))).toEqual([web, web])
      expect(problems).toEqual([])
    }),
  )

  it("is asked on no other circuit", () =>
    visiting({}, function* ({ having, tor, visit }) {
      yield* Effect.all([visit(), echo(tor)])
      expect(having("[START]")).toHaveLength(2)
    }))

  it("is told to STOP when the introduction is refused, and the next one has a machine of its own", () =>
    visiting(NEAR, function* ({ introductions, open, problems, tamper, visit }) {
      let refusals = 1
      tamper((it) => [
        it._tag === "IntroduceAck" && refusals-- > 0 ? { ...it, body: Uint8Array.of(0, 1, 0) } : it,
      ])
      expect(yield* visit()).toBe("ping")
      const [refused, accepted] = introductions()
      expect(refused.text).toMatch(/IntroduceAck (Drop )*\[STOP] Closed$/)
      expect(accepted.text).toMatch(/^\[Introduce1] \[START] START:OK/)
      expect([open(), problems]).toEqual([1, []])
    }))

  it("may refuse, and the visit goes on", () =>
    visiting(NEAR, function* ({ having, open, problems, tamper, visit }) {
      tamper((it) => {
        if (it._tag === "PaddingNegotiated") return it.command === "START" ? [{ ...it, response: "ERR" }] : []
        return it._tag === "Drop" ? [] : [it]
      })
      expect(yield* visit()).toBe("ping")
      expect([having("START:ERR").length, open(), problems]).toEqual([2, 0, []])
    }))
})

describe("no machine is asked for", () => {
  it.each([
    ['with padding: "reduced"', { client: { padding: "reduced" } }],
    ['with padding: "none"', { client: { padding: "none" } }],
    ["with circpad_padding_disabled", { params: { circpad_padding_disabled: 1 } }],
    ["with circpad_padding_reduced", { params: { circpad_padding_reduced: 1 } }],
  ])("%s", (_, options) =>
    visiting({ ...NEAR, ...options }, function* ({ having, introductions, visit }) {
      expect(yield* visit()).toBe("ping")
      expect(having("[START]")).toEqual([])
      expect(introductions()[0].text).toBe("[Introduce1] IntroduceAck Closed")
    }),
  )
})

it("a client keeps to the consensus's share of padding among all its cells", () =>
  visiting({ params: { circpad_global_max_padding_pct: 1 } }, function* ({ having, visit }) {
    for (const isolation of ["a", "b"]) expect(yield* visit(isolation)).toBe("ping")
    expect([having("[START]").length, having("[Drop]").length]).toEqual([4, 1])
  }))

describe("an introduction circuit whose machine still runs", () => {
  it("is kept for ten minutes", () =>
    visiting(NEAR, function* ({ introductions, open, visit }) {
      yield* visit()
      yield* Effect.sleep(9.9 * MINUTE)
      expect(open()).toBe(1)
      yield* Effect.sleep(0.1 * MINUTE)
      expect(introductions()[0].text).toMatch(/IntroduceAck (Drop )+STOP:OK Closed$/)
    }))

  it("is closed by a new identity for its key", () =>
    visiting(NEAR, function* ({ open, tor, visit }) {
      yield* Effect.all([visit("a"), visit("b")])
      expect(open()).toBe(2)
      yield* tor.newIdentity("a")
      expect(open()).toBe(1)
    }))

  it("closes at once with its client", () =>
    visiting(NEAR, function* ({ address, sim }) {
      const machine = sim.addMachine()
      const once = Effect.flatMap(sim.client({ machine, prebuild: false }), (tor) => echo(tor, {}, address))
      const [took] = yield* timed(sim, Effect.scoped(once))
      expect([took < 5000, machine.openConnections()]).toEqual([true, 0])
    }))
})

it("a circuit to an HSDir is kept for ten minutes too", () =>
  visiting({}, function* ({ having, visit }) {
    yield* visit()
    const isOpen = () => !having("[BeginDir]").at(-1).text.endsWith("Closed")
    yield* Effect.sleep(9.9 * MINUTE)
    expect(isOpen()).toBe(true)
    yield* Effect.sleep(0.1 * MINUTE)
    expect(isOpen()).toBe(false)
  }))

describe("the circuit is closed if", () => {
  const isAnswer = (command: string, type: number) => (it) =>
    it._tag === "PaddingNegotiated" && it.command === command && it.machineType === type
  const is = (tag: string) => (it) => it._tag === tag

  it.each([
    ["the second hop sends a second DROP before a rendezvous", isAnswer("START", 1), [DROP], 2, "Drop"],
    ["it sends a DROP after its STOP", isAnswer("STOP", 0), [DROP], 2, "Drop"],
    ["it sends eleven after an introduction", isAnswer("START", 0), Array(11).fill(DROP), 2, "Drop"],
    ["it answers twice", isAnswer("START", 1), [negotiated("START", 1)], 2, "PaddingNegotiated"],
    ["the introduction point sends a DROP", is("IntroduceAck"), [DROP], 4, "Drop"],
    [
      "the rendezvous point answers for it",
      is("RendezvousEstablished"),
      [negotiated("START", 1)],
      3,
      "PaddingNegotiated",
    ],
  ])("%s", (_, matches, extra, hop, what) =>
    visiting(NEAR, function* ({ problems, tamper, visit }) {
      let times = 1
      tamper((it) => (matches(it) && times-- > 0 ? [it, ...extra] : [it]))
      expect(yield* visit()).toBe("ping")
      yield* Effect.sleep(1000)
      expect(problems).toEqual([`The circuit was closed because hop ${hop} sent an unexpected ${what}.`])
    }),
  )
})
