export {
  beginDir,
  digestsOf,
  dirPort,
  download,
  find,
  join,
  read,
  verifier,
} from "../../runtime/node/documents/Documents.ts"
