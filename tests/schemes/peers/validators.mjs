// Asks each sender's own library about requests, like validators.py.
import { readFileSync, writeFileSync } from "node:fs";
import { LinearWebhookClient } from "@linear/sdk/webhooks";
import Mux from "@mux/mux-node";
import * as octokit from "@octokit/webhooks-methods";
import { isValidSignature } from "@sanity/webhook";
import httpSignature from "http-signature";

function cavage({ url, headers, key, digest }) {
  const { pathname, search } = new URL(url);
  const parsed = httpSignature.parseRequest({ method: "POST", url: pathname + search, headers });
  const verify = key.startsWith("-----") ? httpSignature.verifySignature : httpSignature.verifyHMAC;
  return verify(parsed, key) && headers.digest.endsWith(digest);
}

const validators = {
  "draft-cavage": cavage,
  github: (r) => octokit.verify(r.key, r.body, r.headers["x-hub-signature-256"]),
  linear: (r) =>
    new LinearWebhookClient(r.key).verify(Buffer.from(r.body), r.headers["linear-signature"]),
  mux: (r) =>
    new Mux({ tokenId: "a", tokenSecret: "b", baseURL: "http://127.0.0.1:1" }).webhooks
      .verifySignature(r.body, r.headers, r.key),
  sanity: (r) => isValidSignature(r.body, r.headers["sanity-webhook-signature"], r.key),
};

const answers = [];
for (const request of JSON.parse(readFileSync(0, "utf8"))) {
  try {
    answers.push((await validators[request.scheme](request)) !== false);
  } catch (error) {
    console.error(request.scheme, error.message);
    answers.push(false);
  }
}
writeFileSync(process.argv[2], JSON.stringify(answers));
