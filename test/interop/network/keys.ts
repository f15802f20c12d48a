/** The keys that must exist before the network starts. */
import { base32nopad } from "@scure/base"
import * as Effect from "effect/Effect"
import { generateKeyPairSync, randomBytes } from "node:crypto"
import { mkdirSync } from "node:fs"
import { join } from "node:path"
import * as Rsa from "../../../src/protocol/crypto/Rsa.ts"
import { nodeSuite } from "../../../src/runtime/node/crypto/NodeSuite.ts"
import * as Bytes from "../../../src/spec/Bytes.ts"
import { read, run, write } from "./system.ts"

/** Puts an RSA identity where tor will find it, and gives the fingerprint. */
export const relayIdentity = (home: string) => {
  const { privateKey, publicKey } = generateKeyPairSync("rsa", {
    modulusLength: 1024,
    publicExponent: Number(Rsa.EXPONENT),
  })
  write(join(home, "keys/secret_id_key"), privateKey.export({ type: "pkcs1", format: "pem" }) as string)
  return Bytes.toHex(nodeSuite.sha1(publicKey.export({ type: "pkcs1", format: "der" })))
}

/** Makes an authority's signing keys and certificate, and gives its v3 identity. */
export const authorityIdentity = (home: string, dirPort: number) =>
  Effect.gen(function* () {
    const keys = join(home, "keys")
    mkdirSync(keys, { recursive: true, mode: 0o700 })
    const args = ["--create-identity-key", "--passphrase-fd", "0", "-a", `127.0.0.1:${dirPort}`]
    yield* Effect.orDie(run("tor-gencert", args, keys, "\n"))
    return /^fingerprint (\w+)$/m.exec(read(keys, "authority_certificate"))![1]!
  })

/** Admits one new client to an onion service, and gives that client's secret in base32. */
export const admitClient = (service: string) => {
  const secret = new Uint8Array(randomBytes(32))
  const line = `descriptor:x25519:${base32nopad.encode(nodeSuite.x25519Public(secret))}\n`
  write(join(service, "authorized_clients/tests.auth"), line)
  return base32nopad.encode(secret)
}

const NAMES = "DNS:origin.test,DNS:www.origin.test,DNS:ipv6.test,IP:127.0.0.1,IP:::1"

/** A new certificate authority, and a certificate from it for the origin. */
export const webCertificates = (folder: string) =>
  Effect.gen(function* () {
    // An empty configuration keeps the machine's default extensions out.
    const config = write(join(folder, "openssl.cnf"), "[req]\ndistinguished_name=name\n[name]\n")
    const issue = (name: string, ...rest: Array<string>) => {
      const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", `${name}.key`]
      const certificate = [
        "-x509",
        "-days",
        "30",
        "-subj",
        `/CN=effect-tor test ${name}`,
        "-out",
        `${name}.pem`,
      ]
      return Effect.orDie(run("openssl", ["req", "-config", config, ...key, ...certificate, ...rest], folder))
    }
    yield* issue("ca", "-addext", "basicConstraints=critical,CA:TRUE", "-addext", "keyUsage=keyCertSign")
    yield* issue("origin", "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", `subjectAltName=${NAMES}`)
    return {
      caFile: join(folder, "ca.pem"),
      keyFile: join(folder, "origin.key"),
      certificateFile: join(folder, "origin.pem"),
    }
  })
