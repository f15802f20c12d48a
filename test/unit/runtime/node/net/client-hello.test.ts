import * as Effect from "effect/Effect"
import { X509Certificate } from "node:crypto"
import * as net from "node:net"
import * as tls from "node:tls"
import { expect, it, onTestFinished } from "vitest"
import { loopbackNetwork } from "../../../../support/loopback.ts"
import { tlsCredentials } from "../../../../support/tls.ts"

const dial = async (server: net.Server) => {
  onTestFinished(() => void server.close())
  await new Promise<void>((listening) => server.listen(0, "127.0.0.1", listening))
  const to = { address: "127.0.0.1", port: (server.address() as net.AddressInfo).port }
  const link = loopbackNetwork.dialTls(to, { serverName: "www.abcd.com" })
  return Effect.runPromise(
    Effect.scoped(Effect.match(link, { onFailure: ({ message }) => message, onSuccess: () => "connected" })),
  )
}

/** RFC 8446 §4.1.2, in hexadecimal. */
const readHello = (record: Buffer) => {
  let at = 44 + record[43]!
  const next = () => record.toString("hex", at + 2, (at += 2 + record.readUInt16BE(at)))
  const suites = next()
  const extensions = new Map<number, string>()
  for (at += 4; at < record.length;) extensions.set(record.readUInt16BE((at += 2) - 2), next())
  return { suites, extensions, length: record.length - 5 }
}

// The values are from a ClientHello of tor 0.4.9.11 with OpenSSL 3.0.19.
it("the ClientHello has C tor's suites, groups and padding, and asks for a ticket", async () => {
  let hello
  await dial(
    net.createServer((socket) =>
      socket.once("data", (record) => ((hello = readHello(record)), socket.destroy())),
    ),
  )
  // Later versions of OpenSSL move the signal 00ff to an extension, and add hybrid groups in front.
  expect(hello.suites).toMatch(
    /^130113031302c02bc02fcca9cca8c02cc030c00ac009c013c014009c009d002f0035(00ff)?$/,
  )
  expect(hello.extensions.get(10)).toMatch(/^(0006|000a11ec11eb)0017001d0015$/)
  expect(hello.extensions.get(35)).toBe("")
  expect(hello.length).toBeGreaterThanOrEqual(512)
})

it.each([
  ["ECDHE-RSA-AES128-GCM-SHA256", /^connected$/],
  ["AES128-GCM-SHA256", /without forward secrecy/],
])("a link needs an ephemeral key: %s", async (ciphers, outcome) => {
  const { certificate, pem } = tlsCredentials()
  const options = { key: pem, cert: new X509Certificate(certificate).toString() }
  const server = tls.createServer({ ...options, ciphers, maxVersion: "TLSv1.2" }, (socket) =>
    socket.on("error", () => {}),
  )
  expect(await dial(server)).toMatch(outcome)
})
