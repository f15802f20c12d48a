import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as BiasLedger from "../../src/protocol/guard/BiasLedger.ts"
import * as BiasScope from "../../src/protocol/guard/BiasScope.ts"
import * as PathBias from "../../src/protocol/guard/PathBias.ts"
import * as PathState from "../../src/protocol/guard/PathState.ts"
import * as Silence from "../../src/protocol/guard/Silence.ts"
import * as Params from "../../src/spec/document/Params.ts"
import { check } from "../support/property.ts"
import { EXIT, many, selectorOf } from "../support/relays.ts"

describe("a circuit's path state", () => {
  const sent = (_tag: string, streamId?: number): any => ({
    _tag: "Message",
    direction: "sent",
    isLastHop: true,
    message: { _tag, ...(streamId && { streamId }) },
  })
  const got = (_tag: string, streamId?: number, rest = {}): any => ({
    ...sent(_tag, streamId),
    direction: "received",
    message: { ...sent(_tag, streamId).message, ...rest },
  })
  const closed = (reason: string, _tag = "CircuitError"): any => ({
    _tag: "Closed",
    failure: { _tag, reason },
  })
  const timedOut = (counts: boolean) => ({ _tag: "TimedOut", counts })
  const refusal = (address: string, reason = "EXITPOLICY") =>
    got("End", 9, { reason, refused: { _tag: "Ipv4", address } })

  const finished = { _tag: "Finished", rng: () => Uint8Array.of(1, 2, 3) }
  const [destroyed, violation] = [closed("destroyed"), closed("protocol")]
  const [linkLost, ours] = [closed("linkLost"), closed("", "ClosedError")]
  const attempted = [{ _tag: "HopAdded", hop: 1 }]
  const built = [...attempted, { _tag: "HopAdded", hop: 2 }, { _tag: "Built" }]
  const asked = [...built, sent("Begin", 1)]
  const used = [...asked, got("Connected", 1)]
  const rolledBack = [...used, sent("Begin", 2), sent("End", 2)]
  const probed = [...asked, finished, sent("Begin", 9)]
  const linking = [...built, sent("ConfluxLink")]
  const forged = (event: object) => ({ ...event, isLastHop: false })

  const run = (events: ReadonlyArray<any>) => {
    let state = PathState.start
    return events.flatMap((event) => {
      const [next, actions] = PathState.step(state, event)
      state = next
      return actions
    })
  }
  const stages = (events: ReadonlyArray<any>, _tag: string) =>
    run(events).flatMap((action: any) => (action._tag === _tag ? [action.stage] : []))

  it.each<[string, Array<any>, string, string]>([
    ["a DESTROY before the second hop", [destroyed], "", ""],
    ["a DESTROY for the third hop", [...attempted, destroyed], "build", "build"],
    ["silence from the third hop", [...attempted, timedOut(true)], "build", "build"],
    ["silence from the whole link", [...attempted, timedOut(false)], "build", ""],
    ["a DESTROY before use", [...built, destroyed], "build", "build"],
    ["a violation before use", [...built, violation], "build", "build"],
    ["a lost link before use", [...built, linkLost], "build", ""],
    ["a violation before the answer", [...asked, violation], "build use", "build use"],
    ["a lost link before the answer", [...asked, linkLost], "build use", ""],
    ["a DESTROY after the answer", [...used, destroyed], "build use", ""],
    [
      "a DESTROY after RESOLVED",
      [...built, sent("Resolve", 1), got("Resolved", 1), destroyed],
      "build use",
      "",
    ],
    [
      "a DESTROY after a refusal",
      [...asked, got("End", 1, { reason: "NOROUTE" }), destroyed],
      "build use",
      "",
    ],
    [
      "a DESTROY after INTERNAL",
      [...asked, got("End", 1, { reason: "INTERNAL" }), destroyed],
      "build use",
      "build use",
    ],
    [
      "TORPROTOCOL for a request",
      [...asked, got("End", 1, { reason: "TORPROTOCOL" })],
      "build use",
      "build use",
    ],
    [
      "DESTROY for a later request",
      [...used, sent("Begin", 2), got("End", 2, { reason: "DESTROY" })],
      "build use",
      "build use",
    ],
    ["TORPROTOCOL for an open stream", [...used, got("End", 1, { reason: "TORPROTOCOL" })], "build use", ""],
    ["a DESTROY after our END of an open stream", [...used, sent("End", 1), destroyed], "build use", ""],
    ["a DESTROY after a rollback", [...rolledBack, destroyed], "build use", "build use"],
    [
      "a DESTROY after a rollback and an answer",
      [...rolledBack, sent("Begin", 3), got("Connected", 3), destroyed],
      "build use",
      "",
    ],
    ["the probe's echo", [...probed, refusal("0.1.2.3"), timedOut(true)], "build use", ""],
    ["another address", [...probed, refusal("0.1.2.4"), timedOut(true)], "build use", "build use"],
    ["another reason", [...probed, refusal("0.1.2.3", "MISC"), timedOut(true)], "build use", "build use"],
    [
      "a held-back answer to the probe",
      [...probed, got("Connected", 1), timedOut(true)],
      "build use",
      "build use",
    ],
    ["a violation during the probe", [...probed, violation], "build use", "build use"],
    [
      "silence from a rendezvous point",
      [...built, sent("EstablishRendezvous"), finished, timedOut(true)],
      "build use",
      "build use",
    ],
    [
      "a rendezvous point's late answer",
      [...built, sent("EstablishRendezvous"), finished, got("RendezvousEstablished"), destroyed],
      "build use",
      "",
    ],
    [
      "whatever an onion service does",
      [
        ...built,
        sent("EstablishRendezvous"),
        got("RendezvousEstablished"),
        sent("Begin", 1),
        sent("End", 1),
        violation,
      ],
      "build use",
      "",
    ],
    [
      "a DESTROY from an introduction point that was made",
      [...built, sent("EstablishIntro"), got("IntroEstablished"), destroyed],
      "build use",
      "",
    ],
    [
      "an answer from an earlier hop",
      [...asked, forged(got("Connected", 1)), violation],
      "build use",
      "build use",
    ],
    [
      "a point's answer from an earlier hop",
      [...probed, forged(got("RendezvousEstablished")), violation],
      "build use",
      "build use",
    ],
    ["a DESTROY for LINK", [...linking, destroyed], "build", "build"],
    ["silence after LINK", [...linking, finished, timedOut(true)], "build", "build"],
    ["a late LINKED", [...linking, finished, got("ConfluxLinked"), destroyed], "build", ""],
    [
      "a LINKED from an earlier hop",
      [...linking, finished, forged(got("ConfluxLinked")), violation],
      "build",
      "build",
    ],
    ["a DESTROY for a linked leg", [...linking, got("ConfluxLinked"), destroyed], "build", "build"],
    [
      "a violation on a leg in use",
      [...linking, got("ConfluxLinked"), sent("Begin", 1), violation],
      "build use",
      "build use",
    ],
    [
      "its set's streams on a leg that is not linked",
      [...linking, finished, sent("Begin", 1), ours],
      "build",
      "",
    ],
  ])("counts %s", (_, events, attempts, failures) => {
    expect([stages(events, "Attempt").join(" "), stages(events, "Failure").join(" ")]).toEqual([
      attempts,
      failures,
    ])
  })

  it("probes once, and only if the last use had no answer", () => {
    const probes = (events: Array<any>) =>
      run([...events, finished, finished]).filter(({ _tag }) => _tag === "Probe")
    const probe = { _tag: "Probe", target: { host: "0.1.2.3", port: 25 } }
    expect([attempted, built, used, asked, rolledBack].map(probes)).toEqual([[], [], [], [probe], [probe]])
  })

  it("waits for a LINKED that is overdue, and then closes the leg", () => {
    expect(run([...linking, finished, finished, got("ConfluxLinked")]).slice(1)).toEqual([
      { _tag: "Probe", target: undefined },
      { _tag: "Success", stage: "build" },
      { _tag: "Close" },
    ])
  })

  const harmless = fc.oneof(
    fc.constantFrom(sent("ConfluxLink"), got("ConfluxLinked")),
    fc.constantFrom<any>(...built, finished, linkLost, ours, timedOut(false), refusal("0.1.2.3")),
    ...["Begin", "Resolve", "End"].map((tag) => fc.integer({ min: 1, max: 3 }).map((id) => sent(tag, id))),
    fc.integer({ min: 1, max: 3 }).map((id) => got("Connected", id)),
    fc.constantFrom("INTERNAL", "TIMEOUT", "MISC").map((reason) => got("End", 1, { reason })),
  )
  const harmful = fc.constantFrom(destroyed, violation, timedOut(true), got("End", 1, { reason: "DESTROY" }))
  const lives = (event: fc.Arbitrary<any>) =>
    fc
      .tuple(fc.constantFrom([], attempted, built, linking, asked, used), fc.array(event))
      .map((parts) => parts.flat())

  it("makes one attempt at most for each stage, and settles it once", () =>
    check(
      fc.property(lives(fc.oneof(harmless, harmless, harmful)), lives(harmful), (life, after) => {
        const actions = run([...life, ours, ...after])
        expect(actions).toEqual(run([...life, ours]))
        for (const stage of PathBias.STAGES) {
          const tags = actions.flatMap((it: any) => (it.stage === stage ? [it._tag] : []))
          expect(tags.join(" ")).toMatch(/^(Attempt (Success|Failure))?$/)
        }
      }),
      500,
    ))

  it("counts no failure for anything that our own line, we or a destination can cause", () =>
    check(
      fc.property(lives(harmless), (life) => void expect(stages(life, "Failure")).toEqual([])),
      500,
    ))
})

describe("silence", () => {
  const wait = { limit: 60_000, askedAt: 1000, now: 60_000, quietFor: 0, takesCircuits: true, roundTrips: [] }
  const trips = (...times: Array<[number, number]>) =>
    times.map(([sentAt, answeredAt]) => ({ sentAt, answeredAt })).reduce(Silence.noted, [])

  it("counts if the request had half the time, on a link that went on working", () => {
    const counts = (change: object) => Silence.counts({ ...wait, ...change }, false)
    expect([{}, { askedAt: 30_000 }, { quietFor: 29_999 }].map(counts)).toEqual([true, true, true])
    expect([{ askedAt: 30_001 }, { quietFor: 30_000 }, { takesCircuits: false }].map(counts)).toEqual([
      false,
      false,
      false,
    ])
  })

  it("needs two later round trips, ten seconds apart, where guards are dropped", () => {
    const counts = (...times: Array<[number, number]>) =>
      Silence.counts({ ...wait, roundTrips: trips(...times) }, true)
    expect(counts([2000, 2100], [12_100, 12_200])).toBe(true)
    expect([counts(), counts([2000, 2100], [12_099, 12_200]), counts([0, 100], [50_000, 50_100])]).toEqual([
      false,
      false,
      false,
    ])
  })

  it("is never proven by holding back the bytes to or from an honest guard", () => {
    const delay = fc.oneof(fc.nat(200), fc.nat(70_000))
    const cells = fc.array(fc.tuple(fc.nat(20_000), delay, delay))
    check(
      fc.property(delay, delay, fc.nat(9999), cells, (up, down, takes, later) => {
        // Each direction keeps its order. The guard answers a CREATE at once, and the request in `takes`.
        const ready = wait.askedAt + up + takes
        let [sentAt, arrived] = [wait.askedAt, wait.askedAt + up]
        const replies = later.map(([gap, up, down]) => {
          arrived = Math.max(arrived, (sentAt += gap) + up)
          return { sentAt, left: arrived, down }
        })
        let answeredAt = 0
        const heard = [{ sentAt: -1, left: ready, down }, ...replies]
          .sort((a, b) => a.left - b.left)
          .map(({ down, left, sentAt }) => ({
            sentAt,
            answeredAt: (answeredAt = Math.max(answeredAt, left + down)),
          }))
          .filter((it) => it.answeredAt <= wait.now)
        fc.pre(heard.every((it) => it.sentAt >= 0))
        expect(Silence.counts({ ...wait, roundTrips: heard.reduce(Silence.noted, []) }, true)).toBe(false)
      }),
      300,
    )
  })

  it("keeps a bounded number of round trips", () => {
    const times = (gap: number) => Array.from({ length: 400 }, (_, i): [number, number] => [i * gap, i * gap])
    expect([trips(...times(10)).length, trips(...times(1000)).length]).toEqual([4, 256])
  })
})

const parametersOf = (params = {}) => PathBias.parametersOf(Params.resolve(params))
const countsOf = (stage: PathBias.Stage, attempts: number, failures: number) => ({
  ...PathBias.zero,
  [stage]: { attempts, failures },
})

describe("a guard's counts", () => {
  it.each([
    ["build", 150, 150, undefined],
    ["build", 151, 151, "extreme"],
    ["build", 200, 60, undefined],
    ["build", 200, 61, "notice"],
    ["build", 200, 100, "notice"],
    ["build", 200, 101, "warn"],
    ["build", 200, 140, "warn"],
    ["build", 200, 141, "extreme"],
    ["use", 20, 20, undefined],
    ["use", 100, 20, undefined],
    ["use", 100, 21, "notice"],
    ["use", 100, 40, "notice"],
    ["use", 100, 41, "extreme"],
  ] as const)("in %s, of %d with %d failures, are at the level %s", (stage, attempts, failures, level) => {
    const counts = countsOf(stage, attempts, failures)
    expect(PathBias.levelOf(counts, stage, parametersOf())).toBe(level)
    expect(PathBias.isDropped(counts, parametersOf())).toBe(false)
    expect(PathBias.isDropped(counts, parametersOf({ pb_dropguards: 1 }))).toBe(level === "extreme")
  })

  it.each(["legBuild", "legUse"] as const)("in %s drop no guard", (stage) => {
    const [counts, parameters] = [countsOf(stage, 200, 200), parametersOf({ pb_dropguards: 1 })]
    expect([PathBias.levelOf(counts, stage, parameters), PathBias.isDropped(counts, parameters)]).toEqual([
      "extreme",
      false,
    ])
  })

  it("reach no level whose threshold is 0", () => {
    const off = parametersOf({ pb_noticepct: 0, pb_warnpct: 0, pb_extremepct: 0 })
    expect(PathBias.levelOf(countsOf("build", 200, 200), "build", off)).toBeUndefined()
  })

  const attempt = (before: object, open: number, params = {}) =>
    PathBias.add(
      before as any,
      "g",
      [{ _tag: "Attempt", stage: "build", guard: "g", open }],
      parametersOf(params),
    )!.build

  it("are scaled above the threshold, without the open circuits", () => {
    expect(attempt(countsOf("build", 300, 80), 0)).toEqual({ attempts: 301, failures: 80 })
    expect(attempt(countsOf("build", 301, 80), 21)).toEqual({ attempts: 162, failures: 40 })
    expect(attempt(countsOf("build", 304, 80), 0, { pb_multfactor: 3, pb_scalefactor: 4 })).toEqual({
      attempts: 229,
      failures: 60,
    })
  })

  it("stand still once the guard is dropped", () => {
    expect(attempt(countsOf("build", 200, 141), 0, { pb_dropguards: 1 })).toEqual({
      attempts: 200,
      failures: 141,
    })
  })
})

describe("ledgers on one store", () => {
  const parameters = (params: object) => parametersOf({ pb_mincircs: 5, pb_minuse: 3, ...params })

  /** Each move is by one of the processes: a new attempt, the end of an open one, or its timer. */
  const moves = (processes: number) =>
    fc.array(
      fc.record({
        process: fc.nat(processes - 1),
        guard: fc.constantFrom("a", "b"),
        stage: fc.constantFrom(...PathBias.STAGES),
        _tag: fc.constantFrom("Attempt", "Attempt", "Attempt", "Success", "Failure", "Failure", "Flush"),
      }),
      { maxLength: 400, size: "max" },
    )

  const play = (script: ReadonlyArray<any>, parameters: PathBias.Parameters) => {
    const store = new Map<string, any>()
    const states = [BiasLedger.start, BiasLedger.start, BiasLedger.start]
    const [made, reports, saves] = [[] as Array<any>, [] as Array<any>, [] as Array<number>]
    const step = (process: number, event: BiasLedger.Event) => {
      const [next, actions] = BiasLedger.step(states[process]!, event, {
        countsOf: (id) => store.get(id),
        parameters,
      })
      states[process] = next
      for (const action of actions) {
        if (action._tag === "Report") reports.push({ process, ...action.finding })
        if (action._tag !== "Save") continue
        saves.push(action.entries.length)
        for (const id of ["a", "b"])
          store.set(id, PathBias.add(store.get(id), id, action.entries, parameters))
        step(process, { _tag: "Saved" })
      }
    }
    const open = new Map<string, number>()
    for (const move of script) {
      const { _tag, guard, process, stage } = move
      const key = [process, guard, stage].join()
      const left = (open.get(key) ?? 0) + (_tag === "Attempt" ? 1 : -1)
      if (_tag === "Flush") step(process, { _tag })
      else if (left >= 0) {
        open.set(key, left)
        made.push(move)
        step(process, { _tag: "Changed", guard, change: { _tag, stage } })
      }
    }
    for (const process of states.keys()) step(process, { _tag: "Flush" })
    return { store, made, reports, saves }
  }

  it("add up to all that each has counted", () =>
    check(
      fc.property(moves(3), (script) => {
        const { made, store } = play(script, parameters({ pb_scalecircs: 1000, pb_scaleuse: 1000 }))
        for (const stage of PathBias.STAGES) {
          const count = (_tag: string) =>
            made.filter((it) => it.guard === "a" && it.stage === stage && it._tag === _tag).length
          expect(PathBias.tallyOf(store.get("a"), stage)).toEqual({
            attempts: count("Attempt"),
            failures: count("Failure"),
          })
        }
      }),
    ))

  it("keep the counts sane under scaling, and report each level once, only as things get worse", () =>
    check(
      fc.property(moves(3), fc.nat(1), (script, pb_dropguards) => {
        const { reports, store } = play(
          script,
          parameters({ pb_scalecircs: 10, pb_scaleuse: 10, pb_dropguards }),
        )
        for (const counts of store.values())
          for (const { attempts, failures } of Object.values<any>(counts ?? {}))
            expect(failures >= 0 && failures <= attempts).toBe(true)
        const last = new Map<string, number>()
        for (const { dropped, guard, level, process, stage } of reports) {
          const key = [process, guard, stage].join()
          const gravity = PathBias.LEVELS.indexOf(level) + Number(dropped && level === "extreme")
          expect(gravity).toBeGreaterThan(last.get(key) ?? -1)
          last.set(key, gravity)
          if (pb_dropguards === 0) expect(dropped).toBe(false)
          else if (level === "extreme" && !stage.startsWith("leg")) expect(dropped).toBe(true)
        }
      }),
    ))

  const circuits = (count: number, outcome: (index: number) => string) =>
    Array.from({ length: count }, (_, index) =>
      ["Attempt", outcome(index)].map((_tag) => ({ _tag, process: 0, guard: "a", stage: "build" })),
    ).flat()

  it("save once for many circuits", () => {
    const { reports, saves } = play(
      circuits(600, () => "Success"),
      parametersOf(),
    )
    expect([reports, saves.length]).toEqual([[], 3])
  })

  it("forget a long good record soon enough to see a guard turn bad", () => {
    const { reports } = play(
      circuits(1300, (index) => (index < 1000 ? "Success" : "Failure")),
      parametersOf(),
    )
    expect(reports.map(({ level }) => level)).toEqual(["notice", "warn", "extreme"])
  })

  it("report a guard again if the consensus comes to have it dropped", () => {
    const countsOf = () => ({ ...PathBias.zero, build: { attempts: 200, failures: 200 } })
    let state = BiasLedger.start
    const reports = (_tag: PathBias.Change["_tag"], pb_dropguards: number) => {
      const stored = { countsOf, parameters: parametersOf({ pb_dropguards }) }
      const [changed] = BiasLedger.step(
        state,
        { _tag: "Changed", guard: "a", change: { _tag, stage: "build" } },
        stored,
      )
      const [next, actions] = BiasLedger.step(changed, { _tag: "Saved" }, stored)
      state = next
      return actions.map(({ finding }: any) => finding.dropped)
    }
    expect([
      reports("Attempt", 0),
      reports("Attempt", 0),
      reports("Success", 1),
      reports("Success", 1),
    ]).toEqual([[false], [], [true], []])
  })

  it("say of a dropped guard that it is, whichever count they report", () => {
    const countsOf = () => ({ build: { attempts: 200, failures: 70 }, use: { attempts: 70, failures: 70 } })
    const stored = { countsOf, parameters: parametersOf({ pb_dropguards: 1 }) }
    const change = { _tag: "Failure", stage: "use" } as const
    const [changed] = BiasLedger.step(BiasLedger.start, { _tag: "Changed", guard: "a", change }, stored)
    expect(BiasLedger.step(changed, { _tag: "Saved" }, stored)[1]).toMatchObject([
      { finding: { stage: "build", level: "notice", dropped: true } },
      { finding: { stage: "use", level: "extreme", dropped: true } },
    ])
  })

  it("tell the scaling how many circuits are open", () => {
    const open = circuits(11, () => "Flush")
    const { store } = play([...open, ...circuits(1, () => "Success")], parameters({ pb_scalecircs: 10 }))
    expect(store.get("a").build.attempts).toBe(12)
  })
})

describe("the circuits that count", () => {
  const drafts = [
    ...many(39, { flags: EXIT, policy: "accept 443" }),
    { flags: EXIT, policy: "accept 25,443" },
  ]
  const selector = selectorOf(drafts)

  it("are the client's own, to an exit that is one of many", () => {
    const covers = (drawnFor: object | undefined, from = selector) => BiasScope.covers(from, drawnFor)
    expect([covers({ port: 443 }), covers({})]).toEqual([true, true])
    expect(covers(undefined)).toBe(false)
    expect(covers({ port: 25 })).toBe(false)
    expect(covers({ port: 443, family: "ipv6" })).toBe(false)
    const pinned = selectorOf(drafts, { rules: { exit: { only: [selector.netDir.relays[0]!.fingerprint] } } })
    expect(covers({ port: 443 }, pinned)).toBe(false)
  })

  it("are legs too, unless few exits speak conflux", () => {
    const covers = (speaking: number) => {
      const exits = drafts.map((draft, index) => ({
        ...draft,
        protocols: index < speaking ? "Conflux=1" : "Relay=4",
      }))
      return BiasScope.covers(selectorOf(exits), { port: 443, isLeg: true })
    }
    expect([1, 3].map(covers)).toEqual([false, true])
  })

  it("are those of onion services whose last hop we drew", () => {
    const purposes = ["client", "service"].flatMap((side) =>
      ["Directory", "Introduction", "Rendezvous"].map((it) => side + it),
    )
    expect(purposes.filter((drawnFor: any) => BiasScope.covers(selector, drawnFor))).toEqual([
      "clientRendezvous",
      "serviceIntroduction",
    ])
  })
})
