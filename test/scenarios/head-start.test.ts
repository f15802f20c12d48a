/** Whom a client dials before it has read its directory. */
import * as Effect from "effect/Effect"
import { Storage } from "effect-tor"
import { describe, expect, it } from "vitest"
import { TorClient } from "../../src/runtime/TorClient.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { guardsInUse, scenario } from "../support/scenario.ts"

/** Gives a machine its guards and a directory. */
const usedMachine = (sim) =>
  Effect.gen(function* () {
    const machine = sim.addMachine()
    const guards = yield* Effect.scoped(Effect.flatMap(sim.client({ machine }), guardsInUse))
    return { machine, guards }
  })

/** The relays that a new client has a link to while its cache takes for ever to read. */
const dialledEarly = (sim, machine, options = {}, edit = (stored) => stored) =>
  Effect.gen(function* () {
    const count = () => new Map<string, number>(machine.dialled().map((it) => [it.address, it.attempts]))
    const before = count()
    const slow = (storage) => ({
      ...storage,
      read: (name) =>
        name.includes("directory-1")
          ? Effect.never
          : Effect.map(storage.read(name), (bytes: any) =>
              name.endsWith("guards.json")
                ? Bytes.fromUtf8(JSON.stringify(edit(JSON.parse(Bytes.toUtf8(bytes)))))
                : bytes,
            ),
    })
    yield* TorClient.make({ network: sim.network, ...options }).pipe(
      Effect.zipRight(Effect.sleep(5000)),
      Effect.scoped,
      Effect.updateService(Storage, slow),
      Effect.provide(sim.services(machine)),
    )
    const addresses = [...count()].filter(([address, times]) => times !== before.get(address))
    return addresses.map(([address]) => sim.machine(address).fingerprint).sort()
  })

describe.each([1, 2])("with seed %i", (seed) =>
  it("a client dials the guards that it has been using, and none that it may not use", () =>
    scenario({ seed }, function* (sim) {
      const { guards, machine } = yield* usedMachine(sim)
      expect(guards).toHaveLength(2)
      expect(yield* dialledEarly(sim, machine)).toEqual(guards)
      expect(yield* dialledEarly(sim, machine, { prebuild: false })).toEqual([])
      expect(yield* dialledEarly(sim, machine, { paths: { exclude: [guards[0]] } })).toEqual([guards[1]])
      // Only the directory can tell whether a guard meets this rule.
      expect(yield* dialledEarly(sim, machine, { paths: { entry: { minBandwidth: 1 } } })).toEqual([])

      const failing = { build: { attempts: 200, failures: 190 }, use: { attempts: 0, failures: 0 } }
      for (const change of [
        { pathBias: failing },
        { unlistedSince: sim.now() },
        { confirmedAt: undefined },
      ]) {
        const edit = (stored) => {
          const sample = stored.samples.default.map((it) => (it.id === guards[0] ? { ...it, ...change } : it))
          return { ...stored, samples: { ...stored.samples, default: sample } }
        }
        expect(yield* dialledEarly(sim, machine, {}, edit)).toEqual([guards[1]])
      }
    })),
)
