import { build } from "esbuild"
import { createContext, runInContext } from "node:vm"
import { expect, it } from "vitest"

/** Runs inside the context, so it can use nothing of this file's. */
const page = `
  const suite = protocol.nobleSuite
  const rng = protocol.seededRng(new Uint8Array(32))
  const right = (either) => { if (either._tag === "Left") throw either.left; return either.right }

  // An ntor handshake, and one message through the layer that it keys.
  const key = protocol.X25519.fromSecret(suite, rng(32))
  const rsaIdentity = rng(20)
  const begun = protocol.Ntor.begin(suite, { rsaIdentity, ntorKey: key.publicKey }, rng(32))
  const answered = right(protocol.Ntor.answer(suite, { rsaIdentity, ntorKeys: [key] }, begun.request, rng(32)))
  const client = protocol.HopLayer.make(suite, right(begun.finish(answered.reply)).keyMaterial, "initiator")
  const relay = protocol.HopLayer.make(suite, answered.keyMaterial, "responder")
  const begin = { _tag: "Begin", streamId: 1, target: { host: "example.org", port: 443 }, flags: undefined }
  const { body } = right(protocol.HopLayer.seal(client, begin, rng))
  const cell = right(spec.Cell.decode(right(spec.Cell.encode({ _tag: "Relay", circuitId: 1, body }))))
  const recognized = relay.unwrap(cell.body, true) !== undefined

  // A consensus, signed and then checked.
  const now = Date.UTC(2030, 0, 1)
  const builder = protocol.DocumentBuilder.make(suite, rng, now)
  builder.relay({ nickname: "inBrowser" })
  const trust = protocol.ConsensusTrust
  const certificates = trust.verifyCertificates(suite, builder.certificates, now).map(right)
  const unverified = right(trust.parse(builder.microdescConsensus()))
  const verified = right(trust.verify(suite, unverified, { authorities: builder.authorities, certificates, now }))

  JSON.stringify({
    recognized,
    host: right(spec.RelayMessage.decode(cell.body)).target.host,
    signers: verified.signedBy.length,
    relays: right(trust.entries(verified)).map(({ nickname }) => nickname),
  })
`

it("effect-tor/spec and effect-tor/protocol bundle for a browser, and run with only its globals", async () => {
  const { metafile, outputFiles, warnings } = await build({
    stdin: {
      contents: `
        import * as protocol from "./src/entry/protocol.ts"
        import * as spec from "./src/entry/spec.ts"
        Object.assign(globalThis, { protocol, spec })`,
      resolveDir: ".",
    },
    bundle: true,
    platform: "browser",
    format: "iife",
    metafile: true,
    write: false,
  })
  expect(warnings).toEqual([])
  expect(Object.values(metafile.outputs).flatMap(({ imports }) => imports)).toEqual([])
  expect(Object.keys(metafile.inputs).filter((path) => /^\(disabled\)|^src\/runtime/.test(path))).toEqual([])

  const context = createContext({ atob, btoa, TextDecoder, TextEncoder, URL })
  // In a browser an encoder's bytes belong to the page. Here they would be those of the outer context.
  const ownBytes = `
    const { encode } = TextEncoder.prototype
    TextEncoder = class extends TextEncoder { encode(text) { return new Uint8Array(encode.call(this, text)) } }`
  runInContext(ownBytes, context)
  runInContext(outputFiles[0]!.text, context)
  expect(JSON.parse(runInContext(page, context))).toEqual({
    recognized: true,
    host: "example.org",
    signers: 3,
    relays: ["inBrowser"],
  })
})
