/** The guard machine with a clock that the test moves. */
import * as GuardMachine from "../../src/protocol/guard/GuardMachine.ts"
import * as GuardSet from "../../src/protocol/guard/GuardSet.ts"
import * as Universe from "../../src/protocol/guard/Universe.ts"
import type { PathRules } from "../../src/protocol/path/Rules.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as GuardState from "../../src/spec/stored/GuardState.ts"
import { netDirOf, type RelayDraft, rulesOf, START } from "./relays.ts"
import { rngOf } from "./suites.ts"

export const guardClient = (seed = "guards", options: PathRules = {}, stored = GuardState.empty) => {
  const [rng, rules] = [rngOf(seed), rulesOf(options)]
  const verdicts = new Map<number, string>()
  let circuits = 0
  const client = {
    now: START,
    state: GuardMachine.start(stored, Universe.fromStored(stored, rules))[0],
    send: (input: GuardMachine.Input) => {
      const [state, actions] = GuardMachine.step(client.state, { ...input, now: client.now, seed: rng(32) })
      client.state = state
      for (const { _tag, circuit } of actions)
        if (_tag === "Use" || _tag === "Discard") verdicts.set(circuit, _tag)
      return actions
    },
    wait: (time: number) => ((client.now += time), client.send({ _tag: "Tick" })),
    consensus: (drafts: ReadonlyArray<RelayDraft | undefined>, params = {}, validAfter?: number) => {
      const netDir = netDirOf(drafts, { params, validAfter: validAfter ?? client.now })
      client.send({
        _tag: "Listed",
        universe: Universe.fromNetDir(netDir, rules, client.stored().restricted),
      })
    },
    stored: () => client.state.guards.stored,
    sample: () => GuardSet.sampled(client.state.guards),
    ids: () => client.sample().map(({ id }) => id),
    primary: () => client.state.guards.primary,
    /** `id` is the guard's fingerprint, or why there is none. */
    select: (usage: "data" | "directory" = "data", excluded: ReadonlyArray<string> = []) => {
      const circuit = circuits++
      const idOf = ({ rsaIdentity }: { rsaIdentity: Uint8Array | undefined }) =>
        Bytes.toHex(rsaIdentity ?? Bytes.empty)
      const request = { usage, excluding: (guard: any) => excluded.includes(idOf(guard)) }
      const action: any = client.send({ _tag: "Select", circuit, request })[0]
      const verdict = () => verdicts.get(circuit) ?? "waiting"
      return {
        id: (action.reason ?? idOf(action.target)) as string,
        target: action.target,
        verdict,
        succeed: () => (client.send({ _tag: "Succeeded", circuit }), verdict()),
        fail: () => void client.send({ _tag: "Failed", circuit }),
        abandon: () => void client.send({ _tag: "Abandoned", circuit }),
      }
    },
    /** Tries until a circuit may be used, on a network where only some guards answer. Gives its guard. */
    connect: (answers: (id: string) => boolean, tries = 200) => {
      for (let i = 0; i < tries; i++) {
        const attempt = client.select()
        if (!attempt.target) return undefined
        if (!answers(attempt.id)) attempt.fail()
        else if (attempt.succeed() === "Use") return attempt.id
      }
      return undefined
    },
  }
  return client
}
