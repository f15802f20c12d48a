// Uses each part that the package loads on demand. Its argument is the folder of the fixtures.
// It has no top-level await, so that it can be bundled as CommonJS too.
import { createSimulation, createTor, readDocuments } from "effect-tor/promise"
import { readFileSync, writeFileSync } from "node:fs"

const main = async (fixtures) => {
  const [key, cert] = ["key", "crt"].map((ending) => readFileSync(`${fixtures}/tls/origin.${ending}`, "utf8"))
  const http = () => new Response("hello")
  const sim = await createSimulation({
    hosts: { "origin.test": { ports: { 80: { http }, 443: { http, tls: { key, cert } } } } },
  })
  const tor = await sim.createTor()
  console.log(await (await tor.fetch("https://origin.test/", { ca: cert })).text())
  const request = { origin: "http://origin.test", path: "/", method: "GET" }
  console.log(await (await (await tor.dispatcher()).request(request)).body.text())
  const { address } = await tor.hostOnion({ ports: { 80: { fetch: http } } })
  console.log(await (await tor.fetch(`http://${address}/`)).text())
  await sim.close()

  // The folder has one file in each compression, and the first that fails ends the reading.
  const types = new Set()
  for await (const { type } of readDocuments(`${fixtures}/documents`)) types.add(type)
  console.log(types.has("server-descriptor"))

  writeFileSync("library.yaml", "dataDir: [a, list]")
  await createTor({ config: "library.yaml", network: "absent.torrc" }).catch(({ message }) =>
    console.log(message),
  )
}

void main(process.argv[2])
