import { expect, it } from "vitest"
import * as Registry from "../../../../src/runtime/client/Registry.ts"
import * as StemRecord from "../../../../src/runtime/client/StemRecord.ts"
import { CircuitError } from "../../../../src/runtime/errors.ts"

const error = new CircuitError({ reason: "destroyed", message: "It failed." })

const STEPS = {
  built: (stem) => stem.built(300, "tor1"),
  failed: (stem) => stem.failed(error),
  closed: (stem) => (stem.closed(error), stem.failed()),
  lengthening: (stem) => stem.lengthening(),
  lengthened: (stem) => stem.lengthened(100, "tor1"),
  notLengthened: (stem) => stem.notLengthened(error),
  abandoned: (stem) => stem.notLengthened(undefined),
} satisfies Record<string, (stem: StemRecord.StemRecord) => unknown>

it.each([
  [false, "failed", []],
  [false, "built closed", []],
  [true, "failed", [{ state: "failed" }]],
  [true, "built lengthening abandoned closed", []],
  [true, "built lengthening closed notLengthened", [{ state: "failed", reason: "It failed." }]],
  [true, "built lengthening lengthened closed", [{ state: "built", duration: 400 }, { state: "closed" }]],
])("a stem's events (taken: %s) after: %s", (isTaken, steps, expected) => {
  const events: Array<unknown> = []
  const registry = Registry.make({ emit: (event) => void events.push(event) })
  const stem = StemRecord.make(registry.addCircuit(), () => isTaken)
  expect(registry.circuits()).toHaveLength(1)
  for (const step of steps.split(" ")) STEPS[step](stem)
  expect(events).toMatchObject(expected)
  expect(registry.circuits()).toEqual([])
})
