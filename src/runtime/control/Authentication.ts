/** Getting in: control-spec §3.5, §3.21 and §3.24. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Secrets from "../../protocol/control/Secrets.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Answers from "../../spec/control/Answers.ts"
import { InputError } from "../errors.ts"
import { Crypto } from "../services/Crypto.ts"
import { Entropy } from "../services/Entropy.ts"
import { call, type ControlConnection, understood } from "./ControlConnection.ts"
import { AuthenticationError, type ControllerError } from "./errors.ts"
import { Files } from "./Files.ts"

/** A way to authenticate, as tor names it. */
export type AuthenticationMethod = "NULL" | "SAFECOOKIE" | "COOKIE" | "HASHEDPASSWORD"

/** What to authenticate with. `Password` is a password, or a way to ask for one. */
export interface Credentials<Password> {
  /** Used only if tor takes no cookie that we can read. */
  readonly password?: Password | undefined
  /** The cookie, if it is not where tor says, as when tor runs in a container. */
  readonly cookieFile?: string | undefined
  /**
   * The methods to try, in order. The default is NULL, SAFECOOKIE, HASHEDPASSWORD. COOKIE must be asked
   * for: it hands any 32-byte file that the other side names to whoever is listening.
   */
  readonly methods?: ReadonlyArray<AuthenticationMethod> | undefined
}

/** A password, or an Effect that asks for it. */
export type Password =
  Redacted.Redacted<string> | Effect.Effect<Redacted.Redacted<string>, { readonly message: string }>

const DEFAULT_METHODS: ReadonlyArray<AuthenticationMethod> = ["NULL", "SAFECOOKIE", "HASHEDPASSWORD"]

const readCookie = (path: string | undefined): Effect.Effect<Uint8Array, InputError, Files> =>
  Effect.gen(function* () {
    if (path === undefined) return yield* new InputError({ message: "Tor named no cookie file." })
    const cookie = yield* (yield* Files).read(path, "the cookie file", Secrets.COOKIE_LENGTH)
    if (cookie.length === Secrets.COOKIE_LENGTH) return cookie
    return yield* new InputError({ message: `${path} is not a cookie: it has ${cookie.length} bytes.` })
  })

const readPassword = (password: Password | undefined): Effect.Effect<Uint8Array, InputError> => {
  if (password === undefined) return Effect.fail(new InputError({ message: "No password was given." }))
  return Effect.mapBoth(Redacted.isRedacted(password) ? Effect.succeed(password) : password, {
    onFailure: (cause) => new InputError({ message: `Could not get the password: ${cause.message}`, cause }),
    onSuccess: (secret) => Bytes.fromUtf8(Redacted.value(secret)),
  })
}

const challenge = (
  connection: ControlConnection,
  cookie: Uint8Array,
): Effect.Effect<Uint8Array, ControllerError | AuthenticationError, Crypto | Entropy> =>
  Effect.gen(function* () {
    const nonce = (yield* Entropy).bytes(Secrets.NONCE_LENGTH)
    const reply = yield* call(connection, "AUTHCHALLENGE", () => ["SAFECOOKIE", Bytes.toHex(nonce)])
    const given = yield* understood("AUTHCHALLENGE", () => Answers.challenge(reply))
    const message =
      "The other side does not know the cookie: the file is another tor's, or this is not a tor."
    return yield* Either.mapLeft(
      Secrets.answerChallenge(yield* Crypto, cookie, nonce, given),
      () => new AuthenticationError({ reason: "impostor", message }),
    )
  })

/** Uses the first method that tor offers and we have the secret for. Tor allows one attempt. */
export const authenticate = (
  connection: ControlConnection,
  { password, cookieFile, methods = DEFAULT_METHODS }: Credentials<Password>,
): Effect.Effect<void, ControllerError | AuthenticationError, Crypto | Entropy | Files> =>
  Effect.gen(function* () {
    const reply = yield* call(connection, "PROTOCOLINFO", () => ["1"])
    const offer = yield* understood("PROTOCOLINFO", () => Answers.protocolInfo(reply))
    const cookie = readCookie(cookieFile ?? offer.cookieFile)
    const secrets = {
      NULL: Effect.succeed(Bytes.empty),
      SAFECOOKIE: cookie,
      COOKIE: cookie,
      HASHEDPASSWORD: readPassword(password),
    }
    const problems = new Set<string>()
    for (const method of methods.filter((name) => offer.methods.includes(name))) {
      const secret = yield* Effect.either(secrets[method])
      if (Either.isLeft(secret)) {
        problems.add(secret.left.message)
        continue
      }
      const proof = method === "SAFECOOKIE" ? yield* challenge(connection, secret.right) : secret.right
      const message = `Tor rejected the ${method === "HASHEDPASSWORD" ? "password" : "cookie"}.`
      return yield* call(connection, "AUTHENTICATE", () => [proof.length > 0 && Bytes.toHex(proof)]).pipe(
        Effect.mapError((error) =>
          error._tag === "ReplyError" && error.reason === "badAuthentication"
            ? new AuthenticationError({ reason: "rejected", message, cause: error })
            : error,
        ),
      )
    }
    const why =
      problems.size > 0
        ? [...problems].join(" ")
        : `The methods that are allowed here are ${methods.join(", ")}.`
    return yield* new AuthenticationError({
      reason: "noMethod",
      message: `Tor takes ${offer.methods.join(", ")}. ${why}`,
    })
  })
