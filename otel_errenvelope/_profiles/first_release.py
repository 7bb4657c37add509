"""The built-in profiles of release 0.1.0, and their hosts. This list never grows.

Users wrote their profiles and settings around these, so they keep the precedence that they had.
A host that was built in later gives way to any profile or setting of the user's.
"""

HOSTS = {
    "anthropic": ("api.anthropic.com",),
    "aws": ("*.amazonaws.com", "*.amazonaws.com.cn", "*.amazonaws.eu", "*.api.aws"),
    "azure": (
        "management.azure.com",
        "*.core.windows.net",
        "*.search.windows.net",
        "*.vault.azure.net",
        "*.api.cognitive.microsoft.com",
        "*.cognitiveservices.azure.com",
        "*.openai.azure.com",
        "*.services.ai.azure.com",
        "graph.microsoft.com",
        "graph.microsoft.us",
        "login.microsoft.com",
        "login.microsoftonline.com",
        "login.microsoftonline.us",
        "login.windows.net",
    ),
    "cloudflare": ("api.cloudflare.com",),
    "github": ("api.github.com", "uploads.github.com", "github.com/login/oauth"),
    "google": ("*.googleapis.com", "accounts.google.com/o/oauth2"),
    "notai": ("api.isnotai.com", "api-eu.isnotai.com"),
    "openai": ("api.openai.com", "*.api.openai.com"),
    "rankprompt": ("api.rankprompt.com",),
    "ray9": ("api.ray9.ai",),
    "rijwind": ("api.rijwind.com",),
    "sendgrid": ("api.sendgrid.com", "api.eu.sendgrid.com"),
    "shopify": ("*.myshopify.com/admin", "*.myshopify.com/api"),
    "slack": ("slack.com/api", "*.slack.com/api", "slack-gov.com/api", "hooks.slack.com"),
    "stripe": (
        "api.stripe.com",
        "files.stripe.com",
        "connect.stripe.com",
        "meter-events.stripe.com",
    ),
    "twilio": ("*.twilio.com",),
    "ultra": ("ultranetwork.co/api/v1",),
}
