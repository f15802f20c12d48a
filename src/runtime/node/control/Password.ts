import { randomBytes } from "node:crypto"
import * as Secrets from "../../../protocol/control/Secrets.ts"
import { nodeSuite } from "../crypto/NodeSuite.ts"

/** What `tor --hash-password` prints: the value for `HashedControlPassword`. */
export const hashPassword = (password: string): string =>
  Secrets.hashPassword(nodeSuite, password, randomBytes(Secrets.SALT_LENGTH))
