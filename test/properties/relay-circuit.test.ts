/** The relay's circuit machine against a model: a table of what each state accepts. */
import * as Either from "effect/Either"
import * as fc from "fast-check"
import { expect, it } from "vitest"
import type { Action, State } from "../../src/protocol/relay/RelayCircuit.ts"
import { RelayMessage } from "../../src/spec/RelayMessage.ts"
import { bytes, check } from "../support/property.ts"
import { created, extend2, NEXT_ID, PREVIOUS_ID } from "../support/relay-machine.ts"

type Tag = State["_tag"]

const onion = <T extends string>(_tag: T) => ({ _tag, body: new Uint8Array(20) })
const MESSAGES = {
  extend: extend2(),
  truncate: { _tag: "Truncate" },
  drop: { _tag: "Drop" },
  begin: { _tag: "BeginDir", streamId: 1 },
  probe: { _tag: "Begin", streamId: 1, target: { host: "0.1.2.3", port: 25 }, flags: undefined },
  connected: { _tag: "Connected", streamId: 1, to: undefined },
  establishIntro: onion("EstablishIntro"),
  introduce: onion("Introduce1"),
  establishRendezvous: onion("EstablishRendezvous"),
  rendezvous: onion("Rendezvous1"),
} as const
const OTHERS = ["onward", "linked", "created", "back", "backEarly", "send", "join", "partner"] as const
const ENDINGS = ["destroy", "destroyBack", "close"] as const
type Move = keyof typeof MESSAGES | (typeof OTHERS)[number] | (typeof ENDINGS)[number]

/** Where each move leads and what it causes. A move that is not here closes the circuit. */
const table = (tag: Exclude<Tag, "Closed">): Partial<Record<Move, readonly [Tag, ...Array<string>]>> => {
  const always = { drop: [tag], send: [tag, "Backward Relay"] } as const
  const cut = tag === "Creating" || tag === "Relaying" ? ["Forward Destroy"] : []
  const streams = { begin: [tag, "Deliver"], probe: [tag, "Deliver"] } as const
  const plain = { ...always, ...streams, truncate: ["Last", ...cut, "Detach", "Reply"] } as const
  const point = { ...always, probe: [tag, "Reply"] } as const
  return (
    {
      Last: {
        ...plain,
        extend: ["Connecting", "Connect"],
        establishIntro: ["IntroductionPoint", "Onion"],
        introduce: ["Last", "Onion"],
        establishRendezvous: ["RendezvousPoint", "Onion"],
        rendezvous: ["Joined", "Onion"],
      },
      Connecting: { ...plain, linked: ["Creating", "Forward Create2"] },
      Creating: { ...plain, created: ["Relaying", "Reply"] },
      Relaying: { ...plain, onward: [tag, "Forward Relay"], back: [tag, "Backward Relay"] },
      IntroductionPoint: point,
      RendezvousPoint: { ...point, join: ["Joined"] },
      Joined: { ...point, onward: [tag, "Across"], partner: [tag, "Backward Relay"] },
    } as const
  )[tag]
}

const perform = (circuit: ReturnType<typeof created>, move: Move, early: boolean, inner: Uint8Array) => {
  const { pass, rng, say, step } = circuit
  const [circuitId, body] = [NEXT_ID, Uint8Array.from(inner)]
  switch (move) {
    case "onward":
      return pass(inner, early)
    case "linked":
      return step({ _tag: "Connected", nextId: NEXT_ID })
    case "created":
      return step({
        _tag: "FromNext",
        cell: { _tag: "Created2", circuitId, handshake: body.subarray(0, 64) },
      })
    case "back":
    case "backEarly":
      return step({
        _tag: "FromNext",
        cell: { _tag: move === "back" ? "Relay" : "RelayEarly", circuitId, body },
      })
    case "send":
      return step({ _tag: "Send", message: { _tag: "Data", streamId: 1, data: body.subarray(0, 100) }, rng })
    case "join":
      return step({ _tag: "Join" })
    case "partner":
      return step({ _tag: "FromPartner", body })
    case "destroy":
      return step({ _tag: "FromPrevious", cell: { _tag: "Destroy", circuitId: PREVIOUS_ID, reason: 99 } })
    case "destroyBack":
      return step({ _tag: "FromNext", cell: { _tag: "Destroy", circuitId, reason: 99 } })
    case "close":
      return step({ _tag: "Close", reason: "RESOURCELIMIT", problem: "full" })
    default:
      return say(MESSAGES[move], early)
  }
}

const nameOf = (action: Action) => ("cell" in action ? `${action._tag} ${action.cell._tag}` : action._tag)

const ALL = [...Object.keys(MESSAGES), ...OTHERS, ...ENDINGS] as Array<Move>

// Most moves are drawn from those that the state accepts, or few runs would get far.
const step = fc.record({ wild: fc.nat(11), pick: fc.nat(), early: fc.boolean(), inner: bytes(509) })

it("follows the model: cells pass unchanged but for one layer, each side gets one DESTROY, closed is final", () => {
  const reached = new Set<Tag>()
  check(
    fc.property(fc.boolean(), fc.array(step, { minLength: 10, maxLength: 40 }), (isFirst, steps) => {
      const circuit = created(isFirst ? { previous: undefined } : {})
      let [tag, earlyCells, introduced] = ["Last" as Tag, 0, false]
      for (const { inner, pick, wild, ...drawn } of steps) {
        const moves = wild === 0 || tag === "Closed" ? ALL : (Object.keys(table(tag)) as Array<Move>)
        const eager = tag === "Last" && wild > 6 ? "extend" : undefined
        const move = eager ?? moves[pick % moves.length]!
        const early = (move in MESSAGES || move === "onward") && (drawn.early || eager !== undefined)
        const actions = perform(circuit, move, early, inner)
        if (tag === "Closed") {
          expect([circuit.tag(), ...actions]).toEqual(["Closed"])
          continue
        }

        const isBarred =
          (early && ++earlyCells > 8) ||
          (move === "extend" && !early) ||
          (move === "introduce" && (introduced || isFirst)) ||
          (move === "establishRendezvous" && isFirst)
        const hasNext: boolean = tag === "Creating" || tag === "Relaying"
        const closing: readonly [Tag, ...Array<string>] = [
          "Closed",
          ...(hasNext && move !== "destroyBack" ? ["Forward Destroy"] : []),
          ...(move === "destroy" ? [] : ["Backward Destroy"]),
          "Closed",
        ]
        const [after, ...expected]: readonly [Tag, ...Array<string>] =
          (!isBarred && table(tag)[move]) || closing
        expect([circuit.tag(), ...actions.map(nameOf)]).toEqual([
          after,
          ...expected.map((name) => (name === "Forward Relay" && early ? "Forward RelayEarly" : name)),
        ])
        reached.add((tag = after))
        introduced ||= move === "introduce"

        for (const action of actions) {
          if (action._tag === "Across") expect(action.body).toEqual(inner)
          if (!("cell" in action)) continue
          const { cell } = action
          expect(cell.circuitId).toBe(action._tag === "Forward" ? NEXT_ID : PREVIOUS_ID)
          if (cell._tag === "Destroy") expect(cell.reason).not.toBe(99)
          if (!("body" in cell)) continue
          const proof = action._tag === "Backward" ? circuit.client.unwrap(cell.body, false) : undefined
          if (move !== "send") expect([proof, cell.body]).toEqual([undefined, inner])
          else {
            expect(action).toMatchObject({ tag: proof })
            expect(Either.getOrThrow(RelayMessage.decode(cell.body))).toMatchObject({
              data: inner.subarray(0, 100),
            })
          }
        }
      }
    }),
    200,
  )
  expect(reached.size).toBe(8)
})

it.each(["establishIntro", "establishRendezvous"] as const)(
  "refuses a path-bias probe after %s, with its address",
  (role) => {
    const { say } = created()
    say(MESSAGES[role])
    expect(say(MESSAGES.probe)).toMatchObject([
      {
        message: {
          _tag: "End",
          streamId: 1,
          reason: "EXITPOLICY",
          refused: { _tag: "Ipv4", address: "0.1.2.3" },
        },
      },
    ])
  },
)
