def html(result, pictures):
    return ""
