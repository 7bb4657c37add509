"""Recognises requests from vendors' SDKs that have a retry loop of their own.

An SDK is known by a header or by its session's class. google-auth's token requests match, but a
plain `AuthorizedSession`, gspread and huggingface_hub's inference calls do not, and are retried.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple


class Mark(NamedTuple):
    """A sign of one SDK. A request has the mark if it matches every field that is set."""

    #: A header that is present.
    header: str = ""
    #: A pattern that is found in that header's value.
    value: str = ""
    #: A pattern that is found in "METHOD URL", without the query, if only some calls have a loop.
    call: str = ""
    #: The module and name of the client's class, or of one of its bases.
    client: str = ""


_AGENT = "user-agent"

# The Hub's routes that huggingface_hub sends through `http_backoff`. Its other calls have no loop.
_HUB_READS = (
    r"^GET .*/api/(models|datasets|spaces|collections|buckets/[^/]+|jobs/(?!hardware$)[^/]+)$"
    r"|^GET .*/api/.*/(likes|likers|followers|following|members|repositories|lfs-files)$"
    r"|^GET .*/api/.*/(tree|commits|user-access-request|xet-(read|write)-token)(/|$)"
    r"|^GET .*/resolve/"
)
_HUB_WRITES = r"^POST .*(/api/.*/preupload/|/info/lfs/|/api/buckets/.*/(batch|paths-info)$)"

# Each comment names the SDK's file that sets the mark, and then the one with the loop if that is
# another. An SDK that retries in a mounted `Retry` or in a transport needs no row: we see that.
_MARKS = (
    # Stainless generates openai and anthropic: openai/_base_client.py.
    Mark("x-stainless-retry-count"),
    # Fern generates cohere: cohere/core/client_wrapper.py and http_client.py.
    Mark("x-fern-language"),
    # Speakeasy generates mistralai: mistralai/client/_version.py and utils/retries.py.
    Mark(_AGENT, "speakeasy-sdk/"),
    # algoliasearch/http/user_agent.py and transporter.py.
    Mark(_AGENT, "Algolia for Python"),
    # auth0/authentication/rest.py.
    Mark("auth0-client"),
    # azure/core/pipeline/policies/_universal.py and _retry.py.
    Mark(_AGENT, "azsdk-python-"),
    # botocore/handlers.py and endpoint.py.
    Mark("amz-sdk-request"),
    Mark("amz-sdk-invocation-id"),
    # box_sdk_gen/networking/box_network_client.py.
    Mark(_AGENT, "box-python-generated-sdk-"),
    # databricks/sdk/useragent.py and _base_client.py.
    Mark(_AGENT, "databricks-sdk-py/"),
    # discord/http.py. Other bots call themselves "DiscordBot" too, and may have no loop.
    Mark(_AGENT, r"Rapptz/discord\.py"),
    # dropbox/dropbox_client.py.
    Mark(_AGENT, "OfficialDropboxPythonSDKv2/"),
    # elastic_transport/_transport.py.
    Mark("x-elastic-client-meta"),
    # elasticsearch/_sync/client/utils.py and elastic_transport/_transport.py.
    Mark(_AGENT, "elasticsearch-py/"),
    # gcsfs/core.py and retry.py.
    Mark(_AGENT, "python-gcsfs/"),
    # gitlab/const.py and utils.py. It retries a 429 by default, and a 5xx or a lost connection
    # with `retry_transient_errors`, of which a request shows nothing.
    Mark(_AGENT, "python-gitlab/"),
    # google/api_core/client_info.py and retry/, google/genai/_api_client.py, and for tokens
    # google/auth/metrics.py and google/oauth2/_client.py. The header alone is no mark, because
    # google/auth/credentials.py adds "cred-type/sa" or the like to any request that it signs.
    Mark("x-goog-api-client", "gl-python/"),
    # The uploads of google/cloud/bigquery/client.py have the mark only here, and a direct use of
    # google-resumable-media has only its route. Both loop in resumable_media/requests/upload.py.
    Mark(_AGENT, "gl-python/"),
    Mark("x-goog-api-client", call="/(upload|download)/(storage|bigquery)/"),
    # huggingface_hub has its loop in utils/_http.py, which also marks the downloads.
    Mark("x-hf-download-counter"),
    # Its utils/_headers.py sets the agent, for the calls in hf_api.py, _commit_api.py and lfs.py.
    Mark(_AGENT, "hf_hub/", call=_HUB_READS),
    Mark(_AGENT, "hf_hub/", call=_HUB_WRITES),
    # Its lfs.py sends some requests without that agent, but utils/_http.py gives each a UUID where
    # AWS would put "Root=". The only PUTs without a loop are those to the two APIs.
    Mark("x-amzn-trace-id", "^[0-9a-f-]{36}$", call="^PUT (?!.*/(api|endpoint)/)"),
    # jira/resilientsession.py. Its requests have no mark.
    Mark(client="jira.resilientsession.ResilientSession"),
    # notion_client/client.py, which has no loop before 3.1.
    Mark(_AGENT, r"notion-sdk-py@(?!([0-2]|3\.0)\.)"),
    # okta/user_agent.py and request_executor.py.
    Mark(_AGENT, "okta-sdk-python/"),
    # Its api_client.py replaces that agent with one that SDKs without a loop may send too.
    Mark(_AGENT, "OpenAPI-Generator/", call=r"://[^/]+\.okta(preview|-emea)?\.com/"),
    # opensearchpy/connection/base.py and opensearchpy/transport.py.
    Mark(_AGENT, "opensearch-py/"),
    # PRAW sends through prawcore/requestor.py and sessions.py.
    Mark(_AGENT, "prawcore/"),
    # slack_sdk/web/internal_utils.py and slack_sdk/http_retry/.
    Mark(_AGENT, "slackclient/"),
    # stripe/_api_requestor.py and _http_client.py.
    Mark("x-stripe-client-user-agent"),
    # trino/client.py.
    Mark(_AGENT, "Trino Python Client/"),
)


def has_own_retries(method: str, url: str, headers: Mapping[str, object], client: object) -> bool:
    """Return True if the request has the mark of an SDK that retries by itself.

    `headers` must be case-insensitive. `client` is the session, or None if that is not known.
    """
    call = f"{method} {url.partition('?')[0]}"
    classes = {f"{cls.__module__}.{cls.__name__}" for cls in type(client).__mro__}
    return any(
        (not mark.header or mark.header in headers)
        and (not mark.value or re.search(mark.value, str(headers[mark.header])))
        and (not mark.call or re.search(mark.call, call))
        and (not mark.client or mark.client in classes)
        for mark in _MARKS
    )


def is_retrying_context(trace_request_ctx: object) -> bool:
    """Return True if `trace_request_ctx` is from aiohttp-retry, as in Twilio's async client."""
    return isinstance(trace_request_ctx, dict) and "current_attempt" in trace_request_ctx
