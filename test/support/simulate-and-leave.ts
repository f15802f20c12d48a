// Uses a simulation and closes nothing. The process must end all the same.
import { createSimulation } from "../../src/entry/promise.ts"

const sim = await createSimulation({
  relays: 4,
  authorities: 1,
  hosts: { "example.org": () => new Response("hello") },
})
const tor = await sim.createTor()
console.log(await (await tor.fetch("http://example.org/")).text())
