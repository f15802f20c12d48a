import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import * as ClientCircuit from "../../../../src/runtime/circuit/ClientCircuit.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"
import * as Bench from "../../../support/relay-bench.ts"

const describeReport = (it: any) =>
  [it._tag, it.direction, it.command ?? it.message?._tag ?? it.hop ?? it.error._tag]
    .filter((x) => x !== undefined)
    .join(" ")

const observed = (change = (target: any) => target) =>
  Effect.gen(function* () {
    const [{ target }, { world, pool }] = [yield* Bench.startRelay("guard"), yield* Bench.makeClient]
    const reports: Array<string> = []
    const observer = (report: ClientCircuit.Report) => reports.push(describeReport(report))
    const creating = ClientCircuit.create(world, yield* pool.get(target), defaults, change(target), {
      observer,
    })
    return { reports, creating }
  })

it("a circuit reports each cell, each hop and its end", () =>
  Bench.run(
    Effect.gen(function* () {
      const { creating, reports } = yield* observed()
      const circuit = yield* creating
      yield* circuit.extend((yield* Bench.startRelay("last")).target)
      yield* Effect.flip(Bench.connect(circuit, "192.0.2.1", 80))
      circuit.close()
      expect(reports).toEqual([
        ...["Cell sent Create2", "Cell received Created2", "HopAdded 0"],
        ...["Cell sent RelayEarly", "Cell received Relay", "HopAdded 1"],
        ...["Message sent Begin", "Cell sent RelayEarly", "Cell received Relay", "Message received End"],
        ...["Cell sent Destroy", "Closed ClosedError"],
      ])
    }),
  ))

it("so does one whose first hop refuses it", () =>
  Bench.run(
    Effect.gen(function* () {
      const { creating, reports } = yield* observed((target) => ({
        ...target,
        ntorKey: new Uint8Array(32).fill(9),
      }))
      yield* Effect.flip(creating)
      expect(reports).toEqual(["Cell sent Create2", "Cell received Destroy", "Closed CircuitError"])
    }),
  ))
